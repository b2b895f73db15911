"""Finds the sums over rows in a potential, and separates them from the rest, which is called the prior."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ububu_dist.density.rows.graph import Traced, ancestors, apply, behind, evaluate

# Operations that are linear in all their inputs together.
_LINEAR = frozenset({
    "add", "add_any", "sub", "neg", "reduce_sum", "reshape", "squeeze", "broadcast_in_dim", "concatenate",
    "stack", "slice", "transpose", "copy", "convert_element_type",
})  # fmt: skip


class Separated(NamedTuple):
    """The potential is `prior` plus the sum of all the entries of all the `terms`."""

    prior: Traced
    terms: list[Traced]  # each is a vector with one entry for each row of some table of data


def is_long(node: Traced, dimension: int) -> bool:
    """Whether the node depends on the parameters, and has an axis longer than their number."""
    return node.varies and max(node.shape, default=0) > dimension


def separate(potential: Traced, x: Traced, by_rows: Callable[[Traced], bool]) -> Separated:
    """Take out each sum over a long axis in which the potential is linear.

    Args:
        potential: A scalar.
        x: The parameters. An axis is long if it has more entries than they have.
        by_rows: Whether a vector can be computed a few entries at a time. If not, its sum stays in the prior.
    """
    reads_rows = set[Traced]()
    for node in ancestors([potential]):
        if is_long(node, x.size) or not reads_rows.isdisjoint(node.inputs):
            reads_rows.add(node)
    summands: dict[Traced, Traced] = {}  # for a node that stands for a sum: its terms, with the rows first

    @cache
    def cut(node: Traced) -> Traced:
        if node not in reads_rows:
            return node
        rows = _summand(node, x.size)
        if rows is not None and by_rows(apply(partial(_weighted, 1.0), rows)):
            summands[total := Traced(node.shape, node.dtype, True)] = rows
            return total
        linear = _linear_inputs(node, [each in reads_rows for each in node.inputs])
        return node.on([cut(each) if at in linear else each for at, each in enumerate(node.inputs)])

    rest = cut(potential)
    known = [node for node in ancestors([rest]) if node.primitive is None and node.value is None]
    known = [node for node in known if node not in summands]

    def without_sums(*arguments: Array) -> tuple[Array, list[Array]]:
        def given(totals: list[Array]) -> Array:
            return evaluate([rest], dict(zip([*known, *summands], [*arguments, *totals], strict=True)))[0]

        return jax.value_and_grad(given)([jnp.zeros(each.shape, each.dtype) for each in summands])

    prior, weights = apply(without_sums, *known)
    return Separated(
        prior, [apply(_weighted, *pair) for pair in zip(weights, summands.values(), strict=True)]
    )


def _weighted(weight: Array | float, rows: Array) -> Array:
    return (weight * rows).sum(axis=tuple(range(1, rows.ndim))).astype(float)


def _linear_inputs(node: Traced, reads_rows: list[bool]) -> range:
    """The positions of the inputs in which the node is linear, when the other inputs read no rows."""
    if not jnp.issubdtype(node.dtype, jnp.floating):
        return range(0)
    if node.name in _LINEAR or (node.name in ("mul", "dot_general") and not all(reads_rows)):
        return range(len(node.inputs))
    if node.name == "select_n":
        return range(1, len(node.inputs))
    return range(node.name == "div" and not reads_rows[1])


def _summand(node: Traced, dimension: int) -> Traced | None:
    """If the node is a sum over a long axis, an array [rows, *node.shape] that adds up to it."""
    if not jnp.issubdtype(node.dtype, jnp.floating):
        return None
    if node.name == "reduce_sum":
        operand, axes = node.inputs[0], tuple(node.params["axes"])
        if not node.shape:  # the order of the entries does not matter
            operand = behind(operand, ["reshape"])
            axes = tuple(range(len(operand.shape)))
        if not axes or operand.shape[axis := max(axes, key=operand.shape.__getitem__)] <= dimension:
            return None
        others = tuple(each + (each < axis) for each in axes if each != axis)
        return apply(lambda terms: jnp.moveaxis(terms, axis, 0).sum(others), operand)
    if node.name == "dot_general":
        contracted, batch = node.params["dimension_numbers"]
        lengths = [node.inputs[0].shape[axis] for axis in contracted[0]]
        if max(lengths, default=0) <= dimension:
            return None
        at = int(np.argmax(lengths))
        numbers: Any = (
            tuple((*axes[:at], *axes[at + 1 :]) for axes in contracted),
            tuple((axes[at], *own) for axes, own in zip(contracted, batch, strict=True)),
        )
        return apply(partial(lax.dot_general, dimension_numbers=numbers), *node.inputs)
    return None
