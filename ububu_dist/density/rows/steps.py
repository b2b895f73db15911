"""Works back from some rows of a result to the rows of data that they need, and computes them as a block."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ububu_dist.density.rows.axes import rule_for
from ububu_dist.density.rows.graph import NoRows, Traced, apply, evaluate, inlined

_PLAIN_NAMES = {
    "scan": "a loop over the rows",
    "while": "a loop",
    "scatter-add": "a sum within groups",
    "concatenate": "a concatenation of rows",
}


class Last(NamedTuple):
    """A table with fewer rows than the longest. Later row numbers read its last row, and are then masked."""

    row: int


class Strided(NamedTuple):
    start: int
    stride: int


class Picked(NamedTuple):
    """Row i reads the row whose number is entry i of a vector of data."""

    numbers: Traced


class Rows(NamedTuple):
    """A block of rows of a node. `selection` turns the numbers of the rows of the sum into the node's own."""

    node: Traced
    axis: int
    selection: tuple[Last | Strided | Picked, ...] = ()


class BlockStep(NamedTuple):
    inputs: tuple[Rows | Traced, ...]  # a bare node is needed whole
    compute: Callable[[list[Array], int], Array]  # takes their values, and the number of rows in the block


Plan = dict[Rows, BlockStep | None]  # in order of evaluation. None marks rows that must be supplied.


def plan(outputs: Iterable[Rows], dimension: int) -> Plan:
    """The steps that compute `outputs`. Columns of data and lookups of parameters are left to be supplied.

    Raises:
        NoRows: A row depends on the parameters through many other rows.
    """
    steps: Plan = {}
    waiting = list(outputs)
    while waiting:
        if (rows := waiting.pop()) not in steps:
            step = steps[rows] = None if is_lookup(rows, dimension) else step_for(rows, dimension)
            waiting += [each for each in (step.inputs if step else ()) if isinstance(each, Rows)]
    return dict(sorted(steps.items(), key=lambda item: item[0].node.serial))


def wholes(steps: Plan) -> list[Traced]:
    """The nodes that the steps need whole."""
    inputs = (each for step in steps.values() if step for each in step.inputs)
    return list(dict.fromkeys(each for each in inputs if isinstance(each, Traced)))


def run(steps: Plan, given: Mapping[Any, Any], size: int) -> dict[Any, Any]:
    """Carry out the steps on a block of `size` rows. `given` has the supplied rows and the whole nodes."""
    values = dict(given)
    for rows, step in steps.items():
        if step:
            values[rows] = step.compute([values[each] for each in step.inputs], size)
    return values


def is_lookup(rows: Rows, dimension: int) -> bool:
    """Whether each row takes a few entries from a short table of real parameters, as in `effect[group]`."""
    if rows.node.name != "gather" or not jnp.issubdtype(rows.node.dtype, jnp.floating):
        return False
    (table, index), rule = rows.node.inputs, rule_for(rows.node, rows.axis)
    shared = rule is not None and rule.axes[0] is None
    return shared and table.varies and not index.varies and max(table.shape) <= dimension


def step_for(rows: Rows, dimension: int) -> BlockStep | None:
    """How to compute a block of rows; or None if they must be read from the whole node. Raises as `plan`."""
    node, axis, selection = rows
    if node.primitive is None:
        return None
    if node.name == "custom_jvp_call":
        step = _custom_derivative(rows, dimension)
    elif (rule := rule_for(node, axis)) is None:
        step = None
    elif (
        node.name == "gather"
        and node.varies
        and rule.axes[0] is None
        and max(node.inputs[0].shape) > dimension
    ):
        step = _picking(rows)
    else:
        shifted = (*selection, Strided(*rule.shift)) if rule.shift else selection
        step = BlockStep(
            _needs(node.inputs, rule.axes, shifted),
            lambda inputs, size: node.compute(inputs, **rule.resized(size)),
        )
    if step is None and node.varies:
        operation = _PLAIN_NAMES.get(node.name, f"the operation {node.params.get('name', node.name)}")
        raise NoRows(f"a row's term depends on other rows, through {operation}")
    return step


def _needs(nodes: Sequence[Traced], axes: Sequence[int | None], selection: Any) -> tuple[Rows | Traced, ...]:
    pairs = zip(nodes, axes, strict=True)
    return tuple(node if axis is None else Rows(node, axis, selection) for node, axis in pairs)


def _picking(rows: Rows) -> BlockStep | None:
    """For `mean[observed]` or `logits[arange(n), y]`, where data pick rows of a computed array."""
    (source, index), numbers = rows.node.inputs, rows.node.params["dimension_numbers"]
    axis = int(np.argmax(source.shape))
    if index.varies or math.prod(index.shape[1:-1]) > 1 or axis not in numbers.collapsed_slice_dims:
        return None
    column = numbers.start_index_map.index(axis)
    picked = Picked(apply(lambda index: index[..., column].ravel(), index))

    def compute(inputs: list[Array], size: int) -> Array:
        block, places = inputs
        own = jnp.arange(size, dtype=places.dtype).reshape(places.shape[:-1])
        return rows.node.compute([block, places.at[..., column].set(own)])

    return BlockStep((Rows(source, axis, (*rows.selection, picked)), Rows(index, 0, rows.selection)), compute)


def _custom_derivative(rows: Rows, dimension: int) -> BlockStep | None:
    """For a function with its own derivative, such as `logaddexp`. Both are rebuilt for a block of rows."""
    node = rows.node
    arguments = [Traced(each.shape, each.dtype, each.varies) for each in node.inputs]
    moving = [
        at for at, each in enumerate(arguments) if each.varies and jnp.issubdtype(each.dtype, jnp.inexact)
    ]
    result = inlined(node.params["call_jaxpr"], arguments)[node.output]
    steps = plan([Rows(result, rows.axis)], dimension)
    supplied = [each for each, step in steps.items() if step is None]
    axes = [next((each.axis for each in supplied if each.node is own), None) for own in arguments]
    needs = _needs(arguments, axes, ())
    if not set(supplied) <= set(needs):
        return None

    def derivative(*values: Array) -> Array:
        def of_moving(*own: Array) -> Array:
            changed = dict(zip(moving, own, strict=True))
            return node.compute([changed.get(at, each) for at, each in enumerate(values[: len(arguments)])])

        return jax.jvp(of_moving, [values[at] for at in moving], list(values[len(arguments) :]))[1]

    def in_block(output: Traced, keys: Sequence[Rows | Traced], values: Sequence[Array], size: int) -> Array:
        own, given = plan([Rows(output, rows.axis)], dimension), dict(zip(keys, values, strict=True))
        shared = evaluate(wholes(own), {key: given[key] for key in keys if isinstance(key, Traced)})
        return run(own, given | dict(zip(wholes(own), shared, strict=True)), size)[Rows(output, rows.axis)]

    @cache
    def slope() -> tuple[Traced, tuple[Rows | Traced, ...]]:
        tangents = [Traced(arguments[at].shape, arguments[at].dtype, True) for at in moving]
        return apply(derivative, *arguments, *tangents), _needs(tangents, [axes[at] for at in moving], ())

    def compute(inputs: list[Array], size: int) -> Array:
        function = jax.custom_jvp(lambda *values: in_block(result, needs, values, size))

        @function.defjvp
        def _(values: Any, tangents: Any) -> tuple[Array, Array]:
            (output, keys), own = slope(), [tangents[at] for at in moving]
            return function(*values), in_block(output, (*needs, *keys), (*values, *own), size)

        return function(*inputs)

    return BlockStep(_needs(node.inputs, axes, rows.selection), compute)
