"""A block-tridiagonal whitening arranged for a GPU: a few large products, and not two for each time point.

Applying it solves x[t] = b[t] + x[t+1] M[t]. Eliminating the odd times leaves a recurrence of the same form
and half the length (cyclic reduction), so the depth is logarithmic and the work about doubles.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ububu_dist.transforms.linear.banded import BlockTridiagonal


class Halving(NamedTuple):
    inverse_factors: Any  # [time, series, series], as in `BlockTridiagonal`
    stages: tuple[tuple[Any, Any], ...]  # M at the even and the odd times, for each halving

    @classmethod
    def of(cls, banded: BlockTridiagonal) -> "Halving":
        inverses = np.asarray(banded.inverse_factors, np.float64)
        carry, stages = -np.asarray(banded.links)[:, :, None] * (inverses.mT @ inverses), []
        while len(carry) > 1:
            carry = np.pad(carry, [(0, len(carry) % 2), (0, 0), (0, 0)])
            stages.append((carry[::2], carry[1::2]))
            carry = carry[1::2] @ carry[::2]
        return cls(inverses, tuple(stages))

    def apply(self, z: Any) -> Array:
        parts = jnp.reshape(z, self.inverse_factors.shape[:2])
        return _solve(_times(parts, self.inverse_factors), self.stages).T.ravel()

    def transpose(self, gradient: Any) -> Array:
        gradient = jnp.asarray(gradient)
        return jax.linear_transpose(self.apply, gradient)(gradient)[0]


def _solve(given: Array, stages: tuple[tuple[Any, Any], ...]) -> Array:
    if not stages:
        return given
    at_even, at_odd = stages[0]
    pairs = jnp.pad(given, [(0, len(given) % 2), (0, 0)]).reshape(len(at_even), 2, -1)
    even = _solve(pairs[:, 0] + _times(pairs[:, 1], at_even), stages[1:])
    odd = pairs[:, 1] + _times(jnp.pad(even[1:], [(0, 1), (0, 0)]), at_odd)
    return jnp.stack([even, odd], axis=1).reshape(2 * len(even), -1)[: len(given)]


def _times(rows: Array, matrices: Any) -> Array:
    return jnp.einsum("ti,tij->tj", rows, matrices)
