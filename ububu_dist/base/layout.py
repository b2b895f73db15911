"""The names and shapes of a model's outputs, which the rest of the code sees as one flat vector."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

MODE_WEIGHTS = "P(posterior mode)"  # the last output, if a posterior has several modes
# In posterior sds, the least error of any estimate of such a posterior. So little noise may be left in it
# that the rest comes from the thin region between two modes, which a short run may never enter.
LEAST_MODAL_ERROR = 1e-4


class Block(NamedTuple):
    """One named array. `labels`, if given, name the positions along each axis."""

    name: str
    shape: tuple[int, ...]
    labels: tuple[tuple[str, ...], ...] | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def names(self) -> Iterator[str]:
        axes = self.labels or [[str(position) for position in range(length)] for length in self.shape]
        for index in itertools.product(*axes):
            yield f"{self.name}[{','.join(index)}]" if index else self.name


Layout = tuple[Block, ...]


def flat_names(layout: Layout) -> list[str]:
    return [name for block in layout for name in block.names()]


def unflatten(layout: Layout, values: Any) -> dict[str, Any]:
    """Split the last axis of `values` into the layout's named arrays."""
    ends = itertools.accumulate(block.size for block in layout)
    return {
        block.name: values[..., end - block.size : end].reshape(values.shape[:-1] + block.shape)
        for block, end in zip(layout, ends, strict=True)
    }


def name_some(layout: Layout, positions: Sequence[int] | np.ndarray, most: int = 5) -> str:
    """The names of the outputs at `positions`, shortened for a message: "a, b[0] and 7 more"."""
    names = flat_names(layout)
    rest = f" and {len(positions) - most:,} more" if len(positions) > most else ""
    return ", ".join(names[position] for position in positions[:most]) + rest
