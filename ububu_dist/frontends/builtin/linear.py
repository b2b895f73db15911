"""Gaussian regression, with Gaussian priors on the coefficients and an exponential one on sigma."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ububu_dist.data.table import listed
from ububu_dist.density.model import Model
from ububu_dist.errors import InputError
from ububu_dist.frontends.builtin.design import Design
from ububu_dist.frontends.builtin.workflow import (
    COLUMN,
    BuiltinPrior,
    RowsWorkflow,
    design_data,
    log_normal_constant,
    normal,
    normal_prior,
    predictors,
)

_WIDTH = 10.0  # a default prior's sd, as a multiple of a coefficient that alone explains the response
_MOST_SUMMARISED = 512  # columns. The summary is compiled in, so it must stay small.
_CONFLICT = 5.0  # a least-squares coefficient more than this many sds from 0 conflicts with the prior
_EXACT = 1e-12  # residuals this small, relative to the response, are rounding errors
_SCALED = (
    "The coefficients have weak priors, scaled to the data. Set prior_variance to give them one of your own."
)

Params = dict[str, Array]
Summary = tuple[np.ndarray, np.ndarray]


def linear_model(design: Design, prior_variance: float | None, sigma_scale: float | None) -> Model:
    matrix, response = design.matrix, design.response - (0 if design.offset is None else design.offset)
    count, columns = matrix.shape
    if not np.ptp(response):
        raise InputError(
            "The response never varies, so there is no sigma to estimate. Check `response`, and that there "
            "is more than one row."
        )
    variances = _weak_variances(matrix, response) if prior_variance is None else prior_variance
    scale = sigma_scale or float(response.std())

    def log_prior(params: Params) -> Array:
        log_sigma = params["log_sigma"]
        return log_sigma - jnp.exp(log_sigma) / scale - jnp.sum(params["beta"] ** 2 / variances) / 2

    def log_likelihood(params: Params, rows: Any, count: int | None = None) -> Array:
        residuals = (rows[1] - rows[0] @ params["beta"]) * jnp.exp(-params["log_sigma"])
        return -(count or len(residuals)) * params["log_sigma"] - residuals @ residuals / 2

    def terms(params: Params, rows: Any) -> Array:
        residuals = (rows[1] - rows[0] @ params["beta"]) * jnp.exp(-params["log_sigma"])
        return -params["log_sigma"] - residuals**2 / 2

    summary = _summary(matrix, response) if columns < min(count, _MOST_SUMMARISED) else None
    return Model(
        None
        if summary is None
        else lambda params: log_prior(params) + log_likelihood(params, summary, count),
        {"beta": np.zeros(columns), "log_sigma": np.log(np.mean(response**2)) / 2},
        (matrix, response),
        lambda params: {"beta": params["beta"], "sigma": jnp.exp(params["log_sigma"])},
        log_prior=log_prior,
        log_likelihood=log_likelihood,
        labels={"beta": (design.columns,)},
        notes=(*design.notes, *_prior_notes(design, summary, prior_variance)),
        coords={COLUMN: design.columns},
        workflow=RowsWorkflow(
            design.response_name,
            design.response,
            design_data(design),
            lambda draws: normal(predictors(design, draws["beta"]), np.exp(draws["log_sigma"])[:, None]),
            log_normal_constant(np.append(variances * np.ones(columns), np.ones(count))) - np.log(scale),
            terms,
            np.full(count, log_normal_constant(np.ones(1))),
            _prior(variances * np.ones(columns), scale),
        ),
    )


def _prior(variances: np.ndarray, scale: float) -> BuiltinPrior:
    beta = normal_prior(variances)
    return BuiltinPrior(
        lambda draws: {
            **beta.log_densities(draws),
            "sigma": -np.exp(draws["log_sigma"]) / scale - np.log(scale),
        },
        lambda random, count: {
            **beta.draw(random, count),
            "log_sigma": np.log(random.exponential(scale, count)),
        },
    )


def _prior_notes(design: Design, summary: Summary | None, prior_variance: float | None) -> Iterator[str]:
    """A note on the default priors, or on a prior that conflicts with the data, as in the wrong units."""
    if prior_variance is None:
        yield _SCALED
    elif summary is not None:
        inverse, (count, columns) = np.linalg.pinv(summary[0]), design.matrix.shape
        fitted = inverse @ summary[1]
        noise = np.sum((summary[1] - summary[0] @ fitted) ** 2) / (count - columns)
        far = np.abs(fitted) > _CONFLICT * np.sqrt(prior_variance + noise * np.sum(inverse**2, axis=1))
        if far.any():
            yield (
                f"prior_variance = {prior_variance:g} holds {listed(np.array(design.columns)[far].tolist())} "
                "far nearer to 0 than the data put them. Remove it for weak priors in the data's own units."
            )


def _weak_variances(matrix: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Default prior variances. The intercept's allows for the means of the response and the features."""
    spread = np.where(np.ptp(matrix, axis=0) > 0, matrix.var(axis=0), 1)
    variances = response.var() / spread
    variances[-1] = np.mean(response**2) + variances[:-1] @ matrix[:, :-1].mean(axis=0) ** 2
    return _WIDTH**2 * variances


def _summary(matrix: np.ndarray, response: np.ndarray) -> Summary:
    """A few rows, from a QR factorisation, with the data's residual sum of squares at any coefficients."""
    triangle = np.asarray(np.linalg.qr(np.column_stack([matrix, response]), mode="r"))
    if abs(triangle[-1, -1]) <= _EXACT * np.linalg.norm(response):
        raise InputError(
            "The features give the response exactly, so sigma would be 0. Leave out the column that it was "
            "computed from, or that was computed from it."
        )
    return triangle[:, :-1], triangle[:, -1]
