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

_LEVEL = 1e-7  # the slope along a direction, beside the slope along each of its coordinates
_FAR = 100.0  # conditional sds
_MOST_AXES = 256
_LEAST_RISE = 1.0


@contextmanager
def explaining(density: LogDensity) -> Iterator[None]:
    """Where chains show that the posterior is improper, the mode search's account is the sharper."""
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
    """A level ridge may be curved, and then chains only wander along it."""
    try:
        laplace_geometry(density, Estimator(), density.start)
    except FlatDirection:
        raise
    except NumericalError:
        return


def check_flat(density: LogDensity, draws: np.ndarray) -> None:
    """Along a flat direction the slope is zero at every draw."""
    axes = np.argsort(-spread(draws), kind="stable")[: min(_MOST_AXES, len(draws) // 2)]
    potential, gradients = density.evaluate_rows(draws)
    scaled = gradients[:, axes] / (unit := np.maximum(spread(gradients[:, axes]), 1e-100))
    scaled /= np.maximum(np.abs(scaled).max(axis=1, keepdims=True), 1)
    _, values, directions = np.linalg.svd(scaled, full_matrices=False)
    weights, moved = np.zeros(density.dimension), draws[:1].copy()
    weights[axes] = np.abs(directions[-1])
    moved[:, axes] += _FAR * directions[-1] / unit
    # Chains that have hardly moved also span too few directions, but the density then falls along the rest.
    if (
        values[-1] <= _LEVEL * values[0]
        and abs(density.evaluate_rows(moved)[0][0] - potential[0]) < _LEAST_RISE
    ):
        raise flat_direction(density, weights)
