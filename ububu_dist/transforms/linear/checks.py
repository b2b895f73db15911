"""Checks that the point which the mode search found is an isolated, finite mode."""

import numpy as np

from ububu_dist.density.interface import LogDensity
from ububu_dist.transforms.linear.basic import Whitening
from ububu_dist.transforms.linear.mode import descend, feel_along, potential
from ububu_dist.transforms.linear.on_host import OnHost
from ububu_dist.transforms.refusals import flat_direction, no_finite_mode, parts_in


def check_mode(density: LogDensity, mode: np.ndarray, whitening: Whitening) -> None:
    """Raise `NumericalError` if the density keeps rising beyond `mode`, or is constant along a ridge."""
    value = potential(density, mode)[0]
    host = OnHost(whitening)
    sd = np.sqrt(host.variances())
    if (sharp := ~(sd > 1e-14 * np.abs(mode))).any():
        raise no_finite_mode(density, sharp.astype(float))
    for widest in np.argsort(-sd)[:4]:
        line = host.apply(host.transpose(np.eye(1, len(mode), widest)[0])) / sd[widest]
        rises = [potential(density, mode + length * line)[0] - value for length in (3, -3)]
        if max(np.abs(rises)) < 1e-3:
            raise flat_direction(density, parts_in(density, mode, line))
        if abs(min(rises)) < 1e-3:
            raise no_finite_mode(density, np.abs(line) / sd)
        if np.isfinite(rises).all() and min(rises) > 20:
            _check_ridge(density, mode, value, line)


def _check_ridge(density: LogDensity, mode: np.ndarray, value: float, line: np.ndarray) -> None:
    """If U rises along `line` far faster than its curvature predicts, look for a flat, curved ridge there."""
    offset, _ = feel_along(density, mode, line)
    landed = descend(density, mode + offset)
    stayed_away = (landed - mode) @ offset > 0.5 * (offset @ offset)
    if stayed_away and abs(potential(density, landed)[0] - value) < 1e-6:
        raise flat_direction(density, parts_in(density, mode, line))
