"""What a chain records of the outputs f, with y = f - f(centre).

With control variates it also records J g and (J z)(J g), where J = ∂f/∂z at the centre and g is the kick's
gradient. Integration by parts gives E g = 0 and E z gᵀ = I, so their means are 0 and ‖J‖².
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ububu_dist.kernels.curves import Curves

# Per group of outputs: (y,), or y and two more arrays that its control variates are made from.
Observation = tuple[tuple[Array, ...], ...]


class Sight(NamedTuple):
    observation: Observation
    # For a grid: the parameters' offsets, then the other outputs whole, which keeps small values apart.
    values: Array | None


class Observer(NamedTuple):
    centre: Array
    unwhiten: Callable[[Array], Array]  # z to its offset from the centre
    parameters: bool  # whether those offsets are themselves outputs
    derived: Callable[[Array], Array] | None  # the other outputs, from centre + offset
    derived_centre: Array
    slope: Callable[[Array], Array]  # their derivative at the centre, along an offset
    curves: Curves | None = None  # other control variates, where all outputs are derived
    grid: Array | None = None  # [points, outputs], on the scale of a sight's values

    def observe(self, position: Array, gradient: Array | None) -> Sight:
        """y, then J z and J g; or with curves, the control variates themselves."""
        offset = self.unwhiten(position)
        directions = () if gradient is None else (offset, self.unwhiten(gradient))
        groups = [(offset, *directions)] if self.parameters else []
        values = [offset] if self.parameters else []
        if self.derived is not None:
            rest: tuple[Array, ...]
            if gradient is not None and self.curves is not None:
                rest = self.curves.controls(position, gradient)
            else:
                rest = tuple(map(self.slope, directions))
            values.append(self.derived(self.centre + offset))
            groups.append((values[-1] - self.derived_centre, *rest))
        return Sight(tuple(groups), None if self.grid is None else jnp.concatenate(values))

    def statistics(self, observation: Observation) -> Observation:
        """What is summed, per group: y and y², then their control variates if there are any."""
        return tuple(
            (y, y * y, *((rest[1], rest[0] * rest[1]) if rest and self.curves is None else rest))
            for y, *rest in observation
        )
