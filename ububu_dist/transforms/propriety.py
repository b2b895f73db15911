"""Telling an improper posterior from one that merely has no mode."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ububu_dist.density.traced.target import Target
from ububu_dist.errors import NumericalError
from ububu_dist.job.options import Estimator
from ububu_dist.mcmc.hmc import spread
from ububu_dist.transforms.hierarchical.compiled import Compiled, HierarchicalMap
from ububu_dist.transforms.linear.laplace import laplace_geometry
from ububu_dist.transforms.refusals import FlatDirection, Improper, flat_direction, infinite_mass, stuck

_DEEPEST = 6.0  # the sd of the groups' log scale. Three of them span all the digits of float64.
_LEVEL = 1e-7  # the slope along a direction, beside the slope along each of its coordinates
_FAR = 100.0  # conditional sds
_MOST_AXES = 256
_DISTANCES = (2.0, 6.0, 12.0, 24.0)  # in sds of the fitted Gaussian
_LEAST_RISE = 1.0


@contextmanager
def explaining(target: Target) -> Iterator[None]:
    """Where chains show that the posterior is improper, the mode search's account is the sharper."""
    try:
        yield
    except FlatDirection:
        raise
    except Improper:
        try:
            laplace_geometry(target, Estimator(), target.start)
        except NumericalError as account:
            raise Improper(str(account)) from None
        raise
    except np.linalg.LinAlgError:
        raise stuck() from None


def check_ridges(target: Target) -> None:
    """A level ridge may be curved, and then chains only wander along it."""
    try:
        laplace_geometry(target, Estimator(), target.start)
    except FlatDirection:
        raise
    except NumericalError:
        return


def check_neck(compiled: Compiled, fitted: HierarchicalMap, draws: np.ndarray) -> None:
    """A neck of infinite mass ends where floating point does, which must not pass for a proper posterior."""
    transport = fitted.transport
    scalars = transport.order[: len(transport.scalars.origin)]
    log_det = compiled.log_det(fitted, draws)
    if transport.layers and not spread(log_det) < _DEEPEST * (draws.shape[1] - len(scalars)):
        weights = np.zeros(draws.shape[1])
        weights[scalars] = np.nan_to_num(np.corrcoef(log_det, draws[:, scalars].T)[0, 1:] ** 4, nan=1)
        raise infinite_mass(compiled.target, weights)


def check_flat(target: Target, draws: np.ndarray) -> None:
    """Along a flat direction the slope is zero at every draw."""
    axes = np.argsort(-spread(draws), kind="stable")[: min(_MOST_AXES, len(draws) // 2)]
    potential, gradients = target.host.evaluate_rows(draws)
    scaled = gradients[:, axes] / (unit := np.maximum(spread(gradients[:, axes]), 1e-100))
    scaled /= np.maximum(np.abs(scaled).max(axis=1, keepdims=True), 1)
    _, values, directions = np.linalg.svd(scaled, full_matrices=False)
    weights, moved = np.zeros(target.dimension), draws[:1].copy()
    weights[axes] = np.abs(directions[-1])
    moved[:, axes] += _FAR * directions[-1] / unit
    # Chains that have hardly moved also span too few directions, but the density then falls along the rest.
    if (
        values[-1] <= _LEVEL * values[0]
        and abs(target.host.evaluate_rows(moved)[0][0] - potential[0]) < _LEAST_RISE
    ):
        raise flat_direction(target, weights)


def check_tails_fall(compiled: Compiled, fitted: HierarchicalMap, draws: np.ndarray) -> None:
    """The fit stretches an improper direction without end, and the potential along it still does not rise."""
    target = compiled.target
    middle = compiled.at_x(compiled.at_z(fitted, 0 * draws[:1]).x).potential[0]
    if middle > compiled.at_x(draws).potential.max() + _FAR * np.sqrt(target.dimension):
        # From there the potential falls in many directions, whatever the posterior's tails.
        raise NumericalError('The transport\'s fit ended far from the posterior. Use precondition = "auto".')
    axes = np.eye(min(target.dimension, _MOST_AXES), target.dimension)
    near, *far = (
        compiled.at_z(fitted, distance * np.vstack([axes, -axes])).potential for distance in _DISTANCES
    )
    level = np.flatnonzero(
        (far[0] < near + _LEAST_RISE) & ~(np.isfinite(far) & (far > near + _LEAST_RISE)).any(axis=0)
    )
    if not np.isfinite(near).any():
        raise stuck()
    if level.size:
        weights = np.zeros(target.dimension)
        weights[fitted.transport.order[level % len(axes)]] = 1
        raise infinite_mass(target, weights)
