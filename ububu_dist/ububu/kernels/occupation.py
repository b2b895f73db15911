"""The time that each output spends above each point of its grid. Quantiles are estimated from it.

Counting the kicks above a point would time each crossing only to within a step, so the level variances would
fall 4-fold per level. Linear interpolation between kicks makes the fall 8-fold. The output is held constant
over the half step at each end of the window, so that every rung covers exactly the same time.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

END_WEIGHT = 0.5  # in steps: from the window's start to its first kick, and from its last to its end


class Occupation(NamedTuple):
    above: Any  # [rungs, chains, points, outputs], in steps
    last: Any  # [rungs, chains, outputs], at the latest kick. NaN before the window's first.


def occupy(so_far: Occupation, rung: Any, grid: Any, now: Array, counts: Any, joined: Any) -> Occupation:
    """Add a step of `rung` if `counts`. Interpolate from `last` to `now` if `joined`, or else hold `now`."""
    last = so_far.last[rung]
    begun = ~jnp.isnan(last)
    now = jnp.where(counts, now, 0)
    before = jnp.where(counts & joined & begun, last, now)
    weight = jnp.where(counts, jnp.where(begun, 1, END_WEIGHT), 0).astype(now.dtype)
    rate = 1 / jnp.maximum(jnp.abs(now - before), jnp.finfo(now.dtype).tiny)
    share = (jnp.maximum(before, now)[..., None, :] - grid) * rate[..., None, :]
    share = jnp.minimum(jnp.maximum(share, 0), weight[..., None, :])
    # An indexed addition would be a scatter, which takes three times as long with XLA's older emitters.
    above = lax.dynamic_update_index_in_dim(so_far.above, so_far.above[rung] + share, rung, 0)
    return Occupation(
        above, lax.dynamic_update_index_in_dim(so_far.last, jnp.where(counts, now, last), rung, 0)
    )
