"""Telling an improper posterior from one that merely has no mode."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ububu_dist.errors import NumericalError
from ububu_dist.geometry.ensemble import Stretch, carry_on, spread
from ububu_dist.geometry.instruments import Candidate, Instruments
from ububu_dist.geometry.refusals import FlatDirection, Improper, flat_direction, infinite_mass, stuck
from ububu_dist.geometry.roles import Roles
from ububu_dist.models.target import Target

_FARTHEST = 1e30
_STILL_GROWING, _PATIENCE = 3.0, 5  # the factor in one stretch, and in how many in a row
_DEEPEST = 6.0  # the sd of the groups' log scale. Three of them span all the digits of float64.
_LEVEL = 1e-7  # the slope along a direction, beside the slope along each of its coordinates
_MOST_AXES = 256
_DISTANCES = (2.0, 6.0, 12.0, 24.0)  # in sds of the fitted Gaussian
_LEAST_RISE = 1.0


@contextmanager
def refusing(refusal: NumericalError | None) -> Iterator[None]:
    """Where the chains agree that the posterior is improper, the mode search's account is the sharper."""
    try:
        yield
    except Improper as found:
        raise (found if refusal is None else refusal) from None
    except np.linalg.LinAlgError:
        raise refusal or stuck() from None


def check_bounded(target: Target, x: np.ndarray) -> None:
    """`x` has draws along its last axis. Chains run away where the density never falls."""
    far = np.abs(x - target.start).reshape(-1, target.dimension).max(axis=0)
    if not (far < _FARTHEST).all():
        raise infinite_mass(target, ~(far < _FARTHEST) * 1.0)


def check_settling(
    instruments: Instruments, fitted: Candidate, before: Stretch, after: Stretch, random: np.random.Generator
) -> None:
    """In infinite room the chains' spread grows without end. In a proper posterior it soon stops."""
    for _ in range(_PATIENCE):
        if not (growing := spread(after.draws) > _STILL_GROWING * spread(before.draws)).any():
            return
        before, after = after, carry_on(instruments, fitted, after.x[-1], random)
    raise infinite_mass(instruments.target, growing * 1.0)


def check_neck(instruments: Instruments, fitted: Candidate, draws: np.ndarray) -> None:
    """A neck of infinite mass ends where floating point does, which must not pass for a proper posterior."""
    transport = fitted.transport
    scalars = transport.order[: len(transport.scalars.origin)]
    log_det = instruments.log_det(fitted, draws)
    if transport.layers and not spread(log_det) < _DEEPEST * (draws.shape[1] - len(scalars)):
        weights = np.zeros(draws.shape[1])
        weights[scalars] = np.nan_to_num(np.corrcoef(log_det, draws[:, scalars].T)[0, 1:] ** 4, nan=1)
        raise infinite_mass(instruments.target, weights)


def check_flat(
    instruments: Instruments, roles: Roles, draws: np.ndarray, refusal: NumericalError | None
) -> None:
    """Along a flat direction the slope is zero at every draw."""
    target = instruments.target
    # Only a funnel's neck can make a proper posterior look flat to the mode search.
    if isinstance(refusal, FlatDirection) and not any(layer.declared or layer.neck for layer in roles.layers):
        raise refusal
    axes = roles.order[: min(_MOST_AXES, len(draws) // 2)]
    gradients = instruments.at_x(draws).gradient[:, axes]
    scaled = gradients / np.maximum(spread(gradients), 1e-300)
    scaled /= np.maximum(np.abs(scaled).max(axis=1, keepdims=True), 1)
    _, values, directions = np.linalg.svd(scaled, full_matrices=False)
    if values[-1] <= _LEVEL * values[0]:
        weights = np.zeros(target.dimension)
        weights[axes] = np.abs(directions[-1])
        raise flat_direction(target, weights)


def check_tails_fall(instruments: Instruments, fitted: Candidate) -> None:
    """The fit stretches an improper direction without end, and the potential along it still does not rise."""
    target = instruments.target
    axes = np.eye(min(target.dimension, _MOST_AXES), target.dimension)
    near, *far = (
        instruments.at_z(fitted, distance * np.vstack([axes, -axes])).potential for distance in _DISTANCES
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
