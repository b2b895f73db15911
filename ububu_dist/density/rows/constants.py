"""The parts of a model that depend on its data alone, such as a column's mean. They are computed once."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ububu_dist.base.compiling import Effort
from ububu_dist.density.rows.graph import Traced, ancestors, evaluate
from ububu_dist.density.traced.placement import Unconverted, to_device

_SMALL = 64  # elements. A constant up to this size is compiled in, and a larger one is passed as an argument.


def read_by(outputs: Sequence[Traced]) -> list[Traced]:
    """The nodes that depend on the data alone, and are among `outputs` or feed a part of them that varies."""
    inputs = (each for node in ancestors(outputs) if node.varies for each in node.inputs)
    return [node for node in dict.fromkeys([*outputs, *inputs]) if not node.varies]


class Constants:
    """Holds the values of some nodes that do not depend on the parameters.

    Args:
        needed: The nodes.
        data: The nodes of the model's own arrays.
        arrays: Those arrays.

    Attributes:
        arrays: The model's own, then any large ones that were computed from them or that its code holds.
    """

    def __init__(
        self, needed: Iterable[Traced], data: Sequence[Traced], arrays: Sequence[Unconverted]
    ) -> None:
        self._places = {node: place for place, node in enumerate(data)}
        self._small: dict[Traced, Any] = {}
        needed = [node for node in dict.fromkeys(needed) if node not in self._places]
        computed = [node for node in needed if node.primitive is not None]
        held = [node for node in ancestors(computed) if node.value is not None and node.size > _SMALL]

        def compute(*given: Array) -> list[Array]:
            pairs = zip([*data, *held], given, strict=True)
            return evaluate(computed, {node: array.astype(node.dtype) for node, array in pairs})

        values = {node: node.value for node in needed}
        if computed:
            given = *to_device(arrays, np.float64), *(np.asarray(node.value) for node in held)
            values |= zip(computed, map(np.asarray, Effort.SOME.jit(compute)(*given)), strict=True)
        self.arrays = tuple(arrays)
        for node, value in values.items():
            if node.size <= _SMALL:
                self._small[node] = value
            else:
                self._places[node] = len(self.arrays)
                self.arrays += (Unconverted.of(value),)

    def whole(self, nodes: Iterable[Traced], arrays: Sequence[Array]) -> dict[Traced, Any]:
        """The values of those `nodes` that do not vary. `arrays` are `self.arrays`, on a device."""
        return {
            node: self._small[node] if node in self._small else arrays[self._places[node]].astype(node.dtype)
            for node in nodes
            if not node.varies
        }

    def rows(self, node: Traced, axis: int, rows: Array, arrays: Sequence[Array]) -> Array:
        """Some rows of a node. Only they are converted to the dtype that the model computes in."""
        stored = self._small[node] if node in self._small else arrays[self._places[node]]
        return jnp.take(stored, rows, axis, mode="clip").astype(node.dtype)
