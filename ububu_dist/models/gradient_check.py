"""A hand-written gradient against finite differences. A wrong one samples another posterior, unseen."""

from typing import TYPE_CHECKING

import numpy as np

from ububu_dist.errors import InputError
from ububu_dist.models.identity import probe_offsets

if TYPE_CHECKING:
    from ububu_dist.models.target import Target

_STEPS = (1e-3, 1e-5, 1e-7, 1e-9)


def check_gradient(target: "Target", points: np.ndarray, scale: np.ndarray) -> None:
    """At each point, along a direction whose components are up to `scale` in size."""
    if target.model.gradient is None and target.model.likelihood_gradient is None:
        return
    for number, point in enumerate(points):
        if _disagrees(target, point, scale * probe_offsets(target.dimension, number + 2)):
            raise InputError(
                "The hand-written gradient disagrees with finite differences of the log density. It must be "
                "the gradient of the log density, not of its negative. Fix it, or leave it out."
            )


def _disagrees(target: "Target", point: np.ndarray, direction: np.ndarray) -> bool:
    value, gradient = target.host.evaluate(point)
    if not np.isfinite(value):
        return False
    slope, tolerance = gradient @ direction, 1e-4 * np.linalg.norm(gradient * direction)
    quotients = []
    for step in _STEPS:
        ahead, behind = (target.host.evaluate(point + sign * step * direction)[0] for sign in (1, -1))
        quotients.append((ahead - behind) / (2 * step))
        if abs(quotients[-1] - slope) <= tolerance:
            return False
    # Where the density is rounded, as in float32, the quotients scatter or vanish, and prove nothing.
    seen = np.array([quotient for quotient in quotients if quotient != 0])
    return not np.isfinite(slope) or bool((10 * np.abs(np.diff(seen)) < np.abs(seen[1:] - slope)).any())
