"""Stein control variates that take in the posterior's skew, for all outputs at once.

With T the third derivative of U at the centre, g = ∇U is about z + T[z, z]/2. The straightened gradient
g̃ = g - (T[z, g] - t)/2, where t is T's trace, has mean 0 and is linear in z to the next order. For an output
with slope a, the control variates are then a·g̃ and (a·z)(a·g̃) + T[a, a, z - g̃]/2, of means 0 and ‖a‖².
"""

from typing import Any, NamedTuple

from jax import Array

CUBIC_COST = 3  # a step's cost with them, in plain steps: T[z, g] takes about two more gradients


class CubicControls(NamedTuple):
    trace: Any  # [coordinates]: t
    rows: Any  # [outputs, coordinates]: each one's T[a, a, ·]

    def straighten(self, gradient: Array, bend: Array) -> Array:
        """g̃, where `bend` is T[z, g]."""
        return gradient - (bend - self.trace) / 2

    def improve(self, z: Array, straightened: Array, first: Array, second: Array) -> tuple[Array, Array]:
        """All the outputs' control variates, from a·g̃ and (a·z)(a·g̃)."""
        return first, second + self.rows @ (z - straightened) / 2
