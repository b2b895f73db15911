"""Rubin's eight schools in NumPyro, non-centred."""

import numpy as np
import numpyro
import numpyro.distributions as dist

import ububu_dist as ub


def eight_schools(y: np.ndarray, sigma: np.ndarray) -> None:
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("schools", len(y)):
        z = numpyro.sample("z", dist.Normal(0, 1))
        theta = numpyro.deterministic("theta", mu + tau * z)
        numpyro.sample("y", dist.Normal(theta, sigma), obs=y)


def build(y: list[float], sigma: list[float]) -> ub.Model:
    return ub.from_numpyro(eight_schools, np.array(y, float), np.array(sigma, float))
