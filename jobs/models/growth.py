"""A log density written by hand: a saturating growth curve, with derived quantities."""

import jax.numpy as jnp
import numpy as np
from curves import saturating  # a neighbouring file
from jax import Array

import ububu_dist as ub


def logdensity(params: dict, data: dict) -> Array:
    sigma = jnp.exp(params["log_sigma"])
    residual = (data["length"] - saturating(params["curve"], data["age"])) / sigma
    prior = -0.5 * sum(value**2 for value in (*params["curve"].values(), params["log_sigma"] / 2))
    return prior - jnp.sum(0.5 * residual**2 + params["log_sigma"])


def observables(params: dict, data: dict) -> dict:
    limit = jnp.exp(params["curve"]["log_limit"])
    return {"limit": limit, "sigma": jnp.exp(params["log_sigma"]), "limit_above_2.6": limit > 2.6}


def build(table: str) -> ub.Model:
    age, length = np.loadtxt(table, delimiter=",", skiprows=1, unpack=True)
    init = {"curve": {"log_limit": 0.0, "log_rate": 0.0}, "log_sigma": 0.0}
    return ub.Model(logdensity, init, {"age": age, "length": length}, observables)
