"""What a chain records of the outputs f, with y = f - f(centre).

With control variates it also records J z and J g, where J = ∂f/∂z at the centre and g is the kick's
gradient. Integration by parts gives E g = 0 and E z gᵀ = I, so J g has mean 0 and (J z)(J g) has mean ‖J‖².
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

# Per group of outputs: (y,), or (y, J z, J g).
Observation = tuple[tuple[Array, ...], ...]


class Observer(NamedTuple):
    centre: Array
    unwhiten: Callable[[Array], Array]  # z to x - centre
    parameters: bool  # whether the parameters themselves are outputs
    derived: Callable[[Array], Array] | None  # the other outputs, from x
    derived_centre: Array

    def observe(self, position: Array, gradient: Array | None) -> Observation:
        offset = self.unwhiten(position)
        directions = () if gradient is None else (offset, self.unwhiten(gradient))
        groups = [(offset, *directions)] if self.parameters else []
        if self.derived is not None:
            value = self.derived(self.centre + offset) - self.derived_centre
            groups.append((value, *(jax.jvp(self.derived, (self.centre,), (d,))[1] for d in directions)))
        return tuple(groups)


def statistics(observation: Observation) -> Observation:
    """What is summed, per group: y and y², then J g and (J z)(J g) with control variates."""
    return tuple((y, y * y, *((rest[1], rest[0] * rest[1]) if rest else ())) for y, *rest in observation)
