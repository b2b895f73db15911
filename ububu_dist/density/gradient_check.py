"""Gradients against the density. A wrong one samples another posterior, with no other sign."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.density.fingerprint import probe_offsets
from ububu_dist.density.traced.flat import FlatModel
from ububu_dist.density.traced.host import HostTarget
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
    """Two points, and a scale for each parameter."""
    scale = 1 + np.abs(target.start)
    offsets = np.array([probe_offsets(target.dimension, number) for number in range(2)])
    return target.start + 0.1 * scale * offsets, scale


def check_gradient(host: HostTarget, points: np.ndarray, scale: np.ndarray) -> list[Notice]:
    """Compare with finite differences at each point, along a direction with components up to `scale`.

    A known fault is refused. What is only doubtful comes back as a notice.
    """
    target = host.target
    by_hand = target.model.gradient is not None or target.model.likelihood_gradient is not None
    if target.opaque and not by_hand:
        return []  # a solver's gradient is never quite its density's; the pilot measures what that does
    confirmed = False
    for number, point in enumerate(points):
        agrees = _agrees(host, point, scale * probe_offsets(target.dimension, number + 2))
        confirmed |= bool(agrees)
        if agrees is False:
            check_indices(host, point[None])  # JAX drops such an entry from the gradient
            if by_hand:
                raise InputError(
                    "The hand-written gradient disagrees with finite differences of the log density. It must "
                    "be the gradient of the log density, not of its negative. Fix it, or leave it out."
                )
            return [_MISMATCH]
    return [_UNCHECKED] if by_hand and not confirmed else []


def _agrees(host: HostTarget, point: np.ndarray, direction: np.ndarray) -> bool | None:
    """None where finite differences cannot tell."""
    value, gradient = host.evaluate(point)
    if not np.isfinite(value) or not np.isfinite(gradient).all():
        return None
    slope = gradient @ direction
    tolerance = (_SOLVER_TOLERANCE if host.target.opaque else _TOLERANCE) * np.linalg.norm(
        gradient * direction
    )
    quotients = {}
    for step in _STEPS:
        ahead, behind = (host.evaluate(point + sign * step * direction)[0] for sign in (1, -1))
        quotients[step] = (ahead - behind) / (2 * step)
        if abs(quotients[step] - slope) <= tolerance:
            return True
    # Where the density is rounded, as in float32, quotients scatter or vanish. Only steady ones are evidence.
    seen = np.array([quotients[step] for step in sorted(_STEPS) if 0 < abs(quotients[step]) < np.inf])
    return False if (10 * np.abs(np.diff(seen)) < np.abs(seen[1:] - slope)).any() else None


def check_split(host: HostTarget, points: np.ndarray, scale: np.ndarray) -> None:
    """svrg's gradient, from the prior and two halves of the rows, must be that of the whole density."""
    target = host.target
    (rows,) = target.row_counts

    @jax.jit
    def from_halves(x: Any, arrays: Any) -> Any:
        halves = jnp.array_split(jnp.arange(rows), 2)
        return target.prior_gradient(x) + sum(target.likelihood_gradient(x, arrays, half) for half in halves)

    for point in points:
        whole = host.evaluate(point)[1]
        gap = np.linalg.norm(scale * (host.call(from_halves, point) - whole))
        if gap > 1e-6 * (1 + np.linalg.norm(scale * whole)):
            raise InputError(
                "log_prior plus log_likelihood over all rows is not the log density. log_likelihood must be "
                "the sum over the rows it is given, with no rescaling, and likelihood_gradient its gradient."
            )
