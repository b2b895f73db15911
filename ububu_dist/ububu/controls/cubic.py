"""Stein control variates that allow for the posterior's skewness, for all outputs at once.

With T the third derivative of U at the centre, g = ∇U is about z + T[z, z]/2. The "straightened" gradient g̃
= g - (T[z, g] - t)/2, where t is T's trace, has mean 0 and is linear in z to the next order. For an output
with slope a, the control variates are then a·g̃ and (a·z)(a·g̃) + T[a, a, z - g̃]/2, of means 0 and ‖a‖².
"""

from typing import Any, NamedTuple

from jax import Array

CUBIC_COST = 3  # of a step with them, in plain steps: T[z, g] costs about two more gradients


class CubicControls(NamedTuple):
    trace: Any  # [coordinates]: t
    rows: Any  # [outputs, coordinates]: T[a, a, ·] for each output

    def straighten(self, gradient: Array, bend: Array) -> Array:
        """Returns g̃, given T[z, g] as `bend`."""
        return gradient - (bend - self.trace) / 2

    def improve(self, z: Array, straightened: Array, first: Array, second: Array) -> tuple[Array, Array]:
        """Returns both control variates of every output, given first = a·g̃ and second = (a·z)(a·g̃)."""
        return first, second + self.rows @ (z - straightened) / 2
