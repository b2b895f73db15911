"""Rewrites a model so that its operations depend on neither the values nor the size of its data.

Everything that depends on the data alone is computed once, and becomes an argument. Each sum over rows runs
over a round number of rows, of which the extra ones count for nothing. They are copies of the last real row,
so that they are finite wherever the real rows are. Models that differ only in their data then give the same
operations, and can share compiled code.

An operation that mixes rows, such as a loop over them, is left at its true size.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ububu_dist.density.rows.graph import NoRows, Traced, behind
from ububu_dist.density.rows.steps import Last, Picked, Rows, step_for

# Rows are padded to a power of 2. Up to the last of these, where a gradient is cheap, only these are used.
_SMALL_SIZES = (32, 128, 256)
_UNCHANGED_BY_COPIES = ("reduce_and", "reduce_or", "reduce_max", "reduce_min")
# These numbers come from formulas and not from data. They are compiled in, so that XLA can simplify them.
_PLAIN_NUMBERS = (0, 0.5, 1, 2, math.inf)


def padded_size(rows: int) -> int:
    return next((size for size in _SMALL_SIZES if size >= rows), 1 << (rows - 1).bit_length())


class _Padded(NamedTuple):
    """The first `length` rows of a node, padded."""

    rows: Rows
    length: int


class _Present(NamedTuple):
    """For each padded row, whether it is one of the `length` real ones."""

    length: int


Item = Traced | _Padded | _Present


class _Computation(NamedTuple):
    inputs: tuple[Item, ...]
    compute: Callable[[list[Any]], Any]


class PaddedProgram:
    """Computes some nodes from the parameters and from `arrays`. It must be built and used in float64.

    Args:
        parameters: The nodes of the parameters.
        outputs: The nodes to compute.
        reported: Those among `outputs` that may be returned padded, if they have an entry for each row.

    Attributes:
        arrays: All that the outputs need from the data. The first holds the single numbers.
        padded_axes: For each of `reported` that is returned padded, the axis of its rows.
    """

    def __init__(
        self, parameters: Sequence[Traced], outputs: Sequence[Traced], reported: Sequence[Traced]
    ) -> None:
        self._parameters, self._dimension = parameters, sum(each.size for each in parameters)
        self._steps: dict[Item, _Computation] = {}  # in order of evaluation
        self._counts: set[int] = set()
        self._values: dict[Item, Any] = {}  # of the items that depend on the data alone
        self._results: dict[Traced, Item] = {node: node for node in outputs}
        self._plan([node for node in outputs if node not in reported])
        self.padded_axes: dict[Traced, int] = {}
        for node in reported:
            for axis, count in enumerate(node.shape):
                if count in self._counts and self._is_by_rows(rows := Rows(node, axis)):
                    self._results[node], self.padded_axes[node] = _Padded(rows, count), axis
                    break
        self._plan(list(self._results.values()))
        self._separate_data()

    def __call__(
        self, outputs: Sequence[Traced], parameters: Sequence[Array], arrays: Sequence[Array]
    ) -> Any:
        """The values of some of the outputs. `arrays` stand for the attribute of that name."""
        values = self._compiled_in | dict(zip(self._parameters, parameters, strict=True))
        values |= {item: arrays[0][place] for place, item in enumerate(self._numbers)}
        values |= zip(self._passed, arrays[1:], strict=True)
        for item in (*self._numbers, *self._passed):
            values[item] = values[item].astype(self._values[item].dtype)
        wanted = [self._results[node] for node in outputs]
        for item in _inputs_first(wanted, self._steps.__getitem__, values):
            values[item] = self._steps[item].compute([values[each] for each in self._steps[item].inputs])
        return [jnp.asarray(values[item]) for item in wanted]

    def _plan(self, wanted: Sequence[Item]) -> None:
        found: dict[Item, _Computation] = {}

        def step(item: Item) -> _Computation:
            return found.get(item) or found.setdefault(item, self._step(item))

        for item in _inputs_first(wanted, step, self._steps):
            self._steps[item] = found[item]

    def _step(self, item: Item) -> _Computation:
        if isinstance(item, _Present):
            return _Computation((), lambda _: np.arange(padded_size(item.length)) < item.length)
        if isinstance(item, _Padded):
            return self._rows_step(*item)
        if item.primitive is None:
            return _Computation((), lambda _: item.value)
        return self._reduction(item) or _Computation(item.inputs, item.compute)

    def _rows_step(self, rows: Rows, count: int) -> _Computation:
        if step := step_for(rows, self._dimension):
            inputs = (_Padded(each, count) if isinstance(each, Rows) else each for each in step.inputs)
            return _Computation(tuple(inputs), lambda values: step.compute(values, padded_size(count)))

        def gathered(values: list[Any]) -> np.ndarray:
            whole, *picks = map(np.asarray, values)
            numbers = np.minimum(np.arange(padded_size(count)), count - 1)
            for move in rows.selection:
                if isinstance(move, Picked):
                    numbers = picks.pop(0)[numbers]
                else:
                    assert not isinstance(move, Last)
                    numbers = move.start + move.stride * numbers
            return whole.take(numbers, rows.axis)

        return _Computation(
            (rows.node, *(m.numbers for m in rows.selection if isinstance(m, Picked))), gathered
        )

    def _reduction(self, node: Traced) -> _Computation | None:
        """The step for a node that sums over rows, or takes their extreme. None for any other node."""
        if node.name == "dot_general":
            pairs = zip(*node.params["dimension_numbers"][0], strict=True)
            options = [[Rows(*each) for each in zip(node.inputs, axes, strict=True)] for axes in pairs]
            compute: Callable[[list[Any]], Any] = node.compute
        elif node.name == "reduce_sum" or node.name in _UNCHANGED_BY_COPIES:
            operand, axes = node.inputs[0], tuple(node.params["axes"])
            if not node.shape:  # the order of the entries does not matter
                operand = behind(operand, ["reshape"])
                axes = tuple(range(len(operand.shape)))
            options, compute = [[Rows(operand, axis)] for axis in axes], partial(node.compute, axes=axes)
        else:
            return None
        operands = max(options, key=lambda each: each[0].node.shape[each[0].axis], default=None)
        if operands is None or (count := operands[0].node.shape[operands[0].axis]) < 2:
            return None
        if not all(map(self._is_by_rows, operands)):
            return None
        self._counts.add(count)
        inputs = tuple(_Padded(rows, count) for rows in operands)
        if node.name in _UNCHANGED_BY_COPIES:
            return _Computation(inputs, compute)
        others = [axis for axis in range(len(operands[0].node.shape)) if axis != operands[0].axis]

        def masked(values: list[Any]) -> Any:
            present, first, *rest = values
            return compute([jnp.where(jnp.expand_dims(present, others), first, jnp.zeros_like(first)), *rest])

        return _Computation((_Present(count), *inputs), masked)

    def _is_by_rows(self, rows: Rows) -> bool:
        """Whether the node can be computed for any rows of data. It cannot if they are parameters."""
        seen, waiting = set[Rows](), [rows]
        while waiting:
            if (rows := waiting.pop()) in seen or not rows.node.varies:
                continue
            seen.add(rows)
            try:
                if (step := step_for(rows, self._dimension)) is None:
                    return False
            except NoRows:
                return False
            waiting += [each for each in step.inputs if isinstance(each, Rows)]
        return True

    def _separate_data(self) -> None:
        """Compute the items that depend on the data alone, and choose how each reaches the compiled code."""
        varying = set[Item](self._parameters)
        for item, step in self._steps.items():
            if item in varying or not varying.isdisjoint(step.inputs):
                varying.add(item)
            else:
                inputs = [self._values[each] for each in step.inputs]
                if _node(item).name == "gather" and len(inputs) > 1:
                    _require_within(_node(item), inputs[1])
                self._values[item] = step.compute(inputs)

        def within(item: Item) -> _Computation:
            """A broadcast is cheaper to repeat than to read from memory."""
            is_computed = item in varying or _node(item).name == "broadcast_in_dim"
            return self._steps[item] if is_computed else self._steps[item]._replace(inputs=())

        self._compiled_in: dict[Item, Any] = {}
        self._numbers: list[Item] = []
        self._passed: list[Item] = []
        for item in _inputs_first(list(self._results.values()), within, ()):
            if item in varying or _node(item).name == "broadcast_in_dim":
                continue
            value = self._values[item] = np.asarray(self._values[item])
            if value.size != 1:
                self._passed.append(item)
            elif value.dtype.kind != "f" or abs(value.item()) in _PLAIN_NUMBERS or np.isnan(value):
                self._compiled_in[item] = value
            else:
                (self._passed if value.ndim else self._numbers).append(item)
        numbers = np.array([self._values[item] for item in self._numbers], float)
        self.arrays = (numbers, *(self._values[item] for item in self._passed))


def _require_within(gather: Traced, indices: Any) -> None:
    """Raise NoRows for an index past the end. In the model as written, `check_indices` can then judge it."""
    lengths = [gather.inputs[0].shape[axis] for axis in gather.params["dimension_numbers"].start_index_map]
    if np.any((np.asarray(indices) < 0) | (np.asarray(indices) >= lengths)):
        raise NoRows("an index is out of range")


_NO_NODE = Traced((), bool, False)


def _node(item: Item) -> Traced:
    return item.rows.node if isinstance(item, _Padded) else _NO_NODE if isinstance(item, _Present) else item


def _inputs_first(wanted: Sequence[Item], step: Callable[[Item], _Computation], known: Any) -> Iterator[Item]:
    """Yield each item that `wanted` needs and `known` lacks, after its own inputs."""
    seen, waiting = set[Item](), [(item, False) for item in reversed(wanted)]
    while waiting:
        item, is_ready = waiting.pop()
        if is_ready:
            yield item
        elif item not in seen and item not in known:
            seen.add(item)
            waiting += [(item, True), *((each, False) for each in reversed(step(item).inputs))]
