"""Four posteriordb posteriors in NumPyro. Each takes the `data` object of its JSON file."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist

import ububu_dist as ub
from jobs.models import eight_schools

Data = dict[str, Any]


def kidiq(data: Data) -> ub.Model:
    def model(iq: np.ndarray, score: np.ndarray) -> None:
        beta = numpyro.sample("beta", dist.ImproperUniform(dist.constraints.real, (), (2,)))
        sigma = numpyro.sample("sigma", dist.HalfCauchy(2.5))
        numpyro.sample("score", dist.Normal(beta[0] + beta[1] * iq, sigma), obs=score)

    return ub.from_numpyro(model, np.array(data["mom_iq"], float), np.array(data["kid_score"], float))


def ar5(data: Data) -> ub.Model:
    def model(lagged: np.ndarray, y: np.ndarray) -> None:
        alpha = numpyro.sample("alpha", dist.Normal(0, 10))
        beta = numpyro.sample("beta", dist.Normal(0, 10).expand([5]))
        sigma = numpyro.sample("sigma", dist.HalfCauchy(2.5))
        numpyro.sample("y", dist.Normal(alpha + lagged @ beta, sigma), obs=y)

    y = np.array(data["y"])
    return ub.from_numpyro(model, np.stack([y[4 - k : -1 - k] for k in range(5)], axis=1), y[5:])


def diamonds(data: Data) -> ub.Model:
    def model(x: np.ndarray, y: np.ndarray) -> None:
        b = numpyro.sample("b", dist.Normal(0, 1).expand([x.shape[1]]))
        intercept = numpyro.sample("Intercept", dist.StudentT(3, 8, 10))
        sigma = numpyro.sample("sigma", dist.FoldedDistribution(dist.StudentT(3, 0, 10)))
        numpyro.sample("y", dist.Normal(intercept + x @ b, sigma), obs=y)

    x = np.array(data["X"], float)[:, 1:]
    return ub.from_numpyro(model, x - x.mean(axis=0), np.array(data["Y"], float))


MODELS = {
    "kidiq": kidiq,
    "ar5": ar5,
    "diamonds": diamonds,
    "eight_schools": lambda data: eight_schools.build(data["y"], data["sigma"]),
}


def load(folder: Path, name: str) -> tuple[ub.Model, Data]:
    """The model, and its reference means and sds by quantity."""
    stored = json.loads((folder / "posteriordb" / f"{name}.json").read_text())
    return MODELS[name](stored["data"]), stored["reference"]


def disagreements(result: ub.Result, reference: Data) -> np.ndarray:
    """The means' and sds' distances from the reference, in combined standard errors; NaN if unknown."""
    found = {quantity["name"]: quantity for quantity in result.to_dict()["quantities"]}
    return np.array(
        [
            (np.float64(found[name][value]) - known[value])
            / np.hypot(np.float64(found[name][error]), known[error])
            for name, known in reference.items()
            for value, error in (("mean", "mcse"), ("sd", "sd_mcse"))
        ]
    )
