"""Telling an improper posterior from one that merely has no mode."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ububu_dist.density.interface import LogDensity
from ububu_dist.errors import NumericalError
from ububu_dist.job.options import Estimator
from ububu_dist.mcmc.convergence import spread
from ububu_dist.transforms.linear.laplace import laplace_geometry
from ububu_dist.transforms.refusals import FlatDirection, Improper, flat_direction, stuck

_LEVEL = 1e-7  # a direction is flat if its slope is this small, relative to the slopes of its coordinates
_FAR = 100.0  # conditional sds along such a direction, where the potential must differ by `_LEAST_RISE` nats
_MOST_AXES = 256
_LEAST_RISE = 1.0


@contextmanager
def explaining(density: LogDensity) -> Iterator[None]:
    """Reword errors that are raised while a map is fitted, so that they say what is wrong with the model.

    If chains find the posterior improper, the mode search's message is used, because it is more specific.
    A `LinAlgError` becomes a `NumericalError`.
    """
    try:
        yield
    except FlatDirection:
        raise
    except Improper:
        try:
            laplace_geometry(density, Estimator(), density.start)
        except NumericalError as account:
            raise Improper(str(account)) from None
        raise
    except np.linalg.LinAlgError:
        raise stuck() from None


def check_ridges(density: LogDensity) -> None:
    """Raise `FlatDirection` if the mode search finds a flat ridge. Chains cannot detect a curved one."""
    try:
        laplace_geometry(density, Estimator(), density.start)
    except FlatDirection:
        raise
    except NumericalError:
        return


def check_flat(density: LogDensity, draws: np.ndarray) -> None:
    """Raise `FlatDirection` if the slope along some direction is zero at all `draws`, [draws, dimension]."""
    axes = np.argsort(-spread(draws), kind="stable")[: min(_MOST_AXES, len(draws) // 2)]
    potential, gradients = density.evaluate_rows(draws)
    scaled = gradients[:, axes] / (unit := np.maximum(spread(gradients[:, axes]), 1e-100))
    scaled /= np.maximum(np.abs(scaled).max(axis=1, keepdims=True), 1)
    _, values, directions = np.linalg.svd(scaled, full_matrices=False)
    weights, moved = np.zeros(density.dimension), draws[:1].copy()
    weights[axes] = np.abs(directions[-1])
    moved[:, axes] += _FAR * directions[-1] / unit
    # Gradients also span too few directions if the chains hardly moved, so we test the density itself too.
    no_slope = values[-1] <= _LEVEL * values[0]
    if no_slope and abs(density.evaluate_rows(moved)[0][0] - potential[0]) < _LEAST_RISE:
        raise flat_direction(density, weights)
