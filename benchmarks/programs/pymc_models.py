"""Models in PyMC and Bambi, as entries of a job file. Each reads the JSON that its Stan program does."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

import ububu_dist as ub


def _read(data: str) -> dict[str, Any]:
    return {name: np.array(value) for name, value in json.loads(Path(data).read_text()).items()}


def kidiq(data: str) -> ub.Model:
    given = _read(data)
    with pm.Model():
        beta, sigma = pm.Flat("beta", shape=2), pm.HalfCauchy("sigma", 2.5)
        pm.Normal("score", beta[0] + beta[1] * given["mom_iq"], sigma, observed=given["kid_score"])
        return ub.from_pymc()


def schools(data: str) -> ub.Model:
    given = _read(data)
    with pm.Model():
        mu, tau, z = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), pm.Normal("z", shape=8)
        pm.Normal("y", pm.Deterministic("theta", mu + tau * z), given["sigma"], observed=given["y"])
        return ub.from_pymc()


def radon(data: str, centred: bool = False) -> ub.Model:
    given = _read(data)
    county, counties = given["county"] - 1, int(given["J"])
    with pm.Model():
        sigma, mu = pm.HalfNormal("sigma", 1, shape=3), pm.Normal("mu", 0, 10, shape=2)
        z = None if centred else pm.Normal("z", shape=(2, counties))
        alpha, beta = (
            pm.Normal(name, mu[at], sigma[at], shape=counties)
            if z is None
            else pm.Deterministic(name, mu[at] + sigma[at] * z[at])
            for at, name in enumerate(("alpha", "beta"))
        )
        mean = alpha[county] + beta[county] * given["floor_measure"]
        pm.Normal("y", mean, sigma[2], observed=given["log_radon"])
        return ub.from_pymc()


def radon_centred(data: str) -> ub.Model:
    return radon(data, centred=True)


def varying_intercepts(data: str) -> Any:
    import bambi
    import pandas

    given = _read(data)
    table = pandas.DataFrame({"y": given["y"], "x": given["x"] + 3, "g": given["group"].astype(str)})
    return bambi.Model("y ~ x + (1|g)", table)


def formula(data: str) -> ub.Model:
    return ub.from_pymc(varying_intercepts(data))
