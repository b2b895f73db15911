"""Probit regression with a hand-written gradient, and the prior and likelihood apart so that svrg can run."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

import ububu_dist as ub


def log_prior(beta: Array) -> Array:
    return -0.5 * beta @ beta


def log_likelihood(beta: Array, rows: dict) -> Array:
    return jnp.sum(norm.logcdf(rows["sign"] * (rows["x"] @ beta)))


def gradient(beta: Array, data: dict) -> Array:
    margin = data["sign"] * (data["x"] @ beta)
    return (data["sign"] * jnp.exp(norm.logpdf(margin) - norm.logcdf(margin))) @ data["x"] - beta


def build(rows: int) -> ub.Model:
    random = np.random.default_rng(0)
    x = random.standard_normal((rows, 3))
    data = {"x": x, "sign": np.sign(x @ [1.0, -0.5, 0.0] + random.standard_normal(rows))}
    return ub.Model(
        init=np.zeros(3), data=data, log_prior=log_prior, log_likelihood=log_likelihood, gradient=gradient
    )
