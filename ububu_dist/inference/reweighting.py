"""Corrects results from chains that followed a surrogate, by importance weights from the exact density."""

import math

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.base.streams import Stream
from ububu_dist.density.interface import LogDensity
from ububu_dist.inference.policy import FOR_DRAWS
from ububu_dist.inference.sample.draws import Drawn

_CHECKED = 64  # draws at which the surrogate's error is first measured
_LEAST_SHARE = 0.5  # of the draws, that the weights' effective sample size must be


def resampled(density: LogDensity, drawn: Drawn, seed: int) -> Drawn:
    """The draws as they are, if the surrogate's error is negligible. Otherwise each chain is resampled.

    Systematic resampling keeps a chain's order, so that its effective sample size allows for repeated draws.
    """
    (chains, draws), x = drawn.x.shape[:2], np.concatenate(drawn.x)
    if np.std(density.errors(x[:: max(len(x) // _CHECKED, 1)])) <= FOR_DRAWS:
        return drawn
    errors = density.errors(x).reshape(chains, draws)
    weights = _weights(errors)[0]
    offsets = np.random.default_rng([int(Stream.ROWS), seed, 2]).random((chains, 1))
    marks = (np.arange(draws) + offsets) / draws * weights.sum(axis=1, keepdims=True)
    kept = np.array(list(map(np.searchsorted, weights.cumsum(axis=1), marks)))
    picked = np.arange(chains)[:, None], kept.clip(max=draws - 1)
    statistics = drawn.statistics | {
        "lp": (drawn.statistics["lp"] - errors)[picked],
        "energy": (drawn.statistics["energy"] + errors)[picked],
    }
    notices = (*drawn.notices, *_doubts(weights))
    return Drawn(drawn.values[picked], drawn.x[picked], statistics, notices, drawn.tuning)


def log_ratio(density: LogDensity, x: np.ndarray, mcse: float) -> tuple[float, float, list[Notice]]:
    """The log of the exact evidence over the surrogate's.

    Args:
        density: The surrogate.
        x: Draws from it, [chains, draws, dimension].
        mcse: The standard error to aim at. Only as many draws are used as that needs.

    Returns:
        The estimate, its standard error, and any warning.
    """
    errors = density.errors(x[:, -1])[:, None]
    if (needed := math.ceil(np.fmin(np.var(errors) / mcse**2 / len(x), x.shape[1]))) > 1:
        errors = density.errors(np.concatenate(x[:, :: x.shape[1] // needed])).reshape(len(x), -1)
    weights, log_mean = _weights(errors)
    return log_mean, float(weights.mean(axis=1).std(ddof=1) / math.sqrt(len(x))), _doubts(weights)


def _weights(errors: np.ndarray) -> tuple[np.ndarray, float]:
    """exp(-errors), divided by its mean; and the log of that mean."""
    weights = np.nan_to_num(np.exp((least := np.nanmin(errors)) - errors))
    return weights / weights.mean(), float(np.log(weights.mean()) - least)


def _doubts(weights: np.ndarray) -> list[Notice]:
    share = 1 / np.mean(weights**2)
    message = (
        "The chains followed an approximation that reads few of the rows. After correction only "
        f'{share:.0%} of their draws count, so the result may be wrong. Run again with gradients = "exact".'
    )
    return [Notice("rough-surrogate", message)] * (not share >= _LEAST_SHARE)
