"""Hand-written gradients against the density. A wrong one samples another posterior, with no other sign."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from ububu_dist.errors import InputError
from ububu_dist.models.identity import probe_offsets

if TYPE_CHECKING:
    from ububu_dist.models.target import Target

_STEPS = (1e-3, 1e-5, 1e-7, 1e-9, 1e-2, 1e-1)  # the likeliest to agree first


def check_gradient(target: "Target", points: np.ndarray, scale: np.ndarray) -> bool:
    """Refuse a gradient that finite differences contradict. False if they cannot confirm it either.

    Each point is probed along one direction, whose components are up to `scale` in size.
    """
    if target.model.gradient is None and target.model.likelihood_gradient is None:
        return True
    directions = (scale * probe_offsets(target.dimension, number + 2) for number in range(len(points)))
    return sum(_confirms(target, *probe) for probe in zip(points, directions, strict=True)) > 0


def _confirms(target: "Target", point: np.ndarray, direction: np.ndarray) -> bool:
    value, gradient = target.host.evaluate(point)
    if not np.isfinite(value):
        return False
    slope, tolerance = gradient @ direction, 1e-4 * np.linalg.norm(gradient * direction)
    quotients = {}
    for step in _STEPS:
        ahead, behind = (target.host.evaluate(point + sign * step * direction)[0] for sign in (1, -1))
        quotients[step] = (ahead - behind) / (2 * step)
        if abs(quotients[step] - slope) <= tolerance:
            return True
    # Where the density is rounded, as in float32, quotients scatter or vanish. Only steady ones are evidence.
    seen = np.array([quotients[step] for step in sorted(_STEPS) if quotients[step] != 0])
    if not np.isfinite(slope) or (10 * np.abs(np.diff(seen)) < np.abs(seen[1:] - slope)).any():
        raise InputError(
            "The hand-written gradient disagrees with finite differences of the log density. It must be "
            "the gradient of the log density, not of its negative. Fix it, or leave it out."
        )
    return False


def check_split(target: "Target", points: np.ndarray, scale: np.ndarray) -> None:
    """svrg's gradient, from the prior and two halves of the rows, must be that of the whole density."""
    (rows,) = target.row_counts

    @jax.jit
    def from_halves(x: Any, arrays: Any) -> Any:
        halves = jnp.array_split(jnp.arange(rows), 2)
        return target.prior_gradient(x) + sum(target.likelihood_gradient(x, arrays, half) for half in halves)

    for point in points:
        whole = target.host.evaluate(point)[1]
        gap = np.linalg.norm(scale * (target.host.call(from_halves, point) - whole))
        if gap > 1e-6 * (1 + np.linalg.norm(scale * whole)):
            raise InputError(
                "log_prior plus log_likelihood over all rows is not the log density. log_likelihood must be "
                "the sum over the rows it is given, with no rescaling, and likelihood_gradient its gradient."
            )
