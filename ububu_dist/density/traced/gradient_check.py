"""Checking the gradient by finite differences. A wrong gradient would silently bias the result."""

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.density.fingerprint import probe_offsets
from ububu_dist.density.traced.flat import FlatModel
from ububu_dist.density.traced.host import HostModel
from ububu_dist.density.traced.indices import check_indices
from ububu_dist.errors import InputError

_STEPS = (1e-3, 1e-5, 1e-7, 1e-9, 1e-2, 1e-1)  # the likeliest to agree first
_TOLERANCE, _SOLVER_TOLERANCE = 1e-4, 1e-2
_MISMATCH = Notice(
    "gradient-mismatch",
    "JAX's gradient disagrees with finite differences of the log density, and the chains follow the "
    "gradient. Look for stop_gradient or a custom derivative.",
)
_UNCHECKED = Notice(
    "unchecked-gradient",
    "The log density is too coarsely rounded to confirm the hand-written gradient, and a wrong one would "
    "bias the result. Compute the density in float64, or leave the gradient out.",
)


def near_start(target: FlatModel) -> tuple[np.ndarray, np.ndarray]:
    """Returns two points near the start, [2, dimension], and a scale for each parameter."""
    scale = 1 + np.abs(target.start)
    offsets = np.array([probe_offsets(target.dimension, number) for number in range(2)])
    return target.start + 0.1 * scale * offsets, scale


def check_gradient(target: HostModel, points: np.ndarray, scale: np.ndarray) -> list[Notice]:
    """Compare with finite differences at each point, along a direction with components up to `scale`.

    A wrong hand-written gradient raises InputError. Any other doubt is returned as a warning.
    """
    by_hand = target.model.gradient is not None or target.model.likelihood_gradient is not None
    if target.opaque and not by_hand:
        return []  # a solver's gradient is always slightly off, and the pilot measures the effect
    confirmed = False
    for number, point in enumerate(points):
        agrees = _agrees(target, point, scale * probe_offsets(target.dimension, number + 2))
        confirmed |= bool(agrees)
        if agrees is False:
            check_indices(target, point[None])  # an index out of range also causes a mismatch
            if by_hand:
                raise InputError(
                    "The hand-written gradient disagrees with finite differences of the log density. It must "
                    "be the gradient of the log density, not of its negative. Fix it, or leave it out."
                )
            return [_MISMATCH]
    return [_UNCHECKED] if by_hand and not confirmed else []


def _agrees(target: HostModel, point: np.ndarray, direction: np.ndarray) -> bool | None:
    """Whether the slope along `direction` matches finite differences; or None if they are inconclusive."""
    value, gradient = target.evaluate(point)
    if not np.isfinite(value) or not np.isfinite(gradient).all():
        return None
    slope = gradient @ direction
    tolerance = (_SOLVER_TOLERANCE if target.opaque else _TOLERANCE) * np.linalg.norm(gradient * direction)
    quotients = {}
    for step in _STEPS:
        ahead, behind = (target.evaluate(point + sign * step * direction)[0] for sign in (1, -1))
        quotients[step] = (ahead - behind) / (2 * step)
        if abs(quotients[step] - slope) <= tolerance:
            return True
    # Rounding, as in float32, makes quotients scatter or vanish. So fail only if two quotients agree.
    seen = np.array([quotients[step] for step in sorted(_STEPS) if 0 < abs(quotients[step]) < np.inf])
    return False if (10 * np.abs(np.diff(seen)) < np.abs(seen[1:] - slope)).any() else None
