"""Checks of a mode and a whitening, once found."""

from functools import partial

import jax
import numpy as np

from ububu_dist.density.traced.placement import on_host
from ububu_dist.density.traced.target import Target
from ububu_dist.errors import InputError
from ububu_dist.transforms.geometry import OnHost
from ububu_dist.transforms.linear.basic import Whitening
from ububu_dist.transforms.linear.mode import descend, feel_along, potential
from ububu_dist.transforms.refusals import flat_direction, no_finite_mode, parts_in

_CHECKED_ELEMENTS = 1 << 24
_ROWS_AT_ONCE = 64


def check_mode(target: Target, mode: np.ndarray, whitening: Whitening) -> None:
    """Refuse a point where the search merely ran out of slope, or that lies on a level ridge."""
    value = potential(target, mode)[0]
    host = OnHost(whitening)
    sd = np.sqrt(host.variances())
    if (sharp := ~(sd > 1e-14 * np.abs(mode))).any():
        raise no_finite_mode(target, sharp.astype(float))
    for widest in np.argsort(-sd)[:4]:
        line = host.apply(host.transpose(np.eye(1, len(mode), widest)[0])) / sd[widest]
        rises = [potential(target, mode + length * line)[0] - value for length in (3, -3)]
        if max(np.abs(rises)) < 1e-3:
            raise flat_direction(target, parts_in(target, mode, line))
        if abs(min(rises)) < 1e-3:
            raise no_finite_mode(target, np.abs(line) / sd)
        if np.isfinite(rises).all() and min(rises) > 20:
            _check_ridge(target, mode, value, line)


def _check_ridge(target: Target, mode: np.ndarray, value: float, line: np.ndarray) -> None:
    """A line that climbs far faster than its curvature says may be the tangent of a curved, level ridge."""
    offset, _ = feel_along(target, mode, line)
    landed = descend(target, mode + offset)
    stayed_away = (landed - mode) @ offset > 0.5 * (offset @ offset)
    if stayed_away and abs(potential(target, landed)[0] - value) < 1e-6:
        raise flat_direction(target, parts_in(target, mode, line))


def check_whitening(whitening: Whitening, dimension: int) -> None:
    """Methods that disagree with each other would bias the result with no other sign."""
    host = OnHost(whitening)
    variances = host.variances()
    wrong_variances = InputError("The whitening's variances are not the diagonal of A Aᵀ. Make them exact.")
    if variances.shape != (dimension,) or not (variances > 0).all():
        raise wrong_variances
    z, gradient = np.random.default_rng(0).standard_normal((2, dimension))
    gradient /= np.sqrt(variances)  # so that the widest coordinates do not hide a fault in the others
    x = host.apply(z)
    if abs(x @ gradient - z @ host.transpose(gradient)) > 1e-6 * np.linalg.norm(x * gradient):
        raise InputError("The whitening's transpose is not the transpose of its apply. Correct one of them.")

    def squared_norm(row: jax.Array, of: Whitening) -> jax.Array:
        return (of.transpose(jax.nn.one_hot(row, dimension)) ** 2).sum()

    count = min(dimension, max(_CHECKED_ELEMENTS // dimension, 4))
    rows = np.linspace(0, dimension - 1, count).round().astype(int)
    with on_host():
        norms = jax.jit(
            lambda of: jax.lax.map(partial(squared_norm, of=of), rows, batch_size=min(count, _ROWS_AT_ONCE))
        )(whitening)
    if not np.allclose(variances[rows], norms, rtol=1e-6, atol=0):
        raise wrong_variances
