"""Rewrites of a model's graph that leave its density as it is, and make its rows easier to separate."""

import functools
import math
from collections.abc import Container, Iterator

import jax.numpy as jnp
from jax import Array

from ububu_dist.density.rows.graph import Traced, apply, behind, rewritten, scalar_value
from ububu_dist.density.rows.sums import is_long

_RESHAPES = ("broadcast_in_dim", "reshape", "squeeze", "convert_element_type")
_CONJUNCTIONS = ("and", "reduce_and", "concatenate", "stack", *_RESHAPES)


def simplified(potential: Traced, dimension: int) -> Traced:
    """Apply each rewrite in this file wherever it fits. `dimension` is the number of parameters."""
    return rewritten(potential, lambda node: _scaled_before_lookup(_checked_by_row(node, dimension)))


def _checked_by_row(node: Traced, dimension: int) -> Traced:
    """Turn `where(all(valid), terms, -inf)` into `where(valid, terms, -inf)`, whose sum is the same.

    PyMC checks a distribution's parameters in the first way, which makes each row depend on all the others.
    """
    if node.name != "select_n" or scalar_value(node.inputs[1]) != -math.inf or not is_long(node, dimension):
        return node
    (valid, _, terms), axis = node.inputs, node.shape.index(rows := max(node.shape))
    own, of_all = list[Traced](), list[Traced]()
    for each in _conditions(valid, ["and"]):
        if behind(each, _RESHAPES).size == 1:
            of_all += _conditions(each, _CONJUNCTIONS)
        else:
            own.append(each)

    def of_row(condition: Array) -> Array:
        if rows not in condition.shape:
            return condition.all()
        by_row = jnp.moveaxis(condition, condition.shape.index(rows), 0).reshape(rows, -1).all(axis=1)
        return by_row.reshape([rows if at == axis else 1 for at in range(len(node.shape))])

    def checked(terms: Array, *conditions: Array) -> Array:
        parts = *conditions[: len(own)], *map(of_row, conditions[len(own) :])
        return jnp.where(functools.reduce(jnp.logical_and, parts), terms, -jnp.inf)

    return apply(checked, terms, *own, *of_all) if of_all else node


def _conditions(valid: Traced, through: Container[str]) -> Iterator[Traced]:
    """Yield boolean arrays whose entries are all true if, and only if, all those of `valid` are."""
    if valid.name in through and all(each.dtype == bool for each in valid.inputs):
        for each in valid.inputs:
            yield from _conditions(each, through)
    else:
        yield valid


def _scaled_before_lookup(node: Traced) -> Traced:
    """Turn `scale * z[group]` into `(scale * z)[group]`.

    The data fix the product closely, and neither factor. So the likelihood is nearly quadratic in the product
    alone.
    """
    if node.name != "mul":
        return node
    for lookup, scale in (node.inputs, node.inputs[::-1]):
        if lookup.name != "gather" or lookup.shape != node.shape or not (lookup.varies and scale.varies):
            continue
        (table, index), numbers = lookup.inputs, lookup.params["dimension_numbers"]
        scale = source if (source := behind(scale, _RESHAPES)).size == 1 else scale
        sliced = [axis for axis in range(len(table.shape)) if axis not in numbers.collapsed_slice_dims]
        shape = [1] * len(table.shape)  # of the scale, along the table's axes
        if scale.size > 1:
            for own, axis in zip(sliced, numbers.offset_dims, strict=False):
                shape[own] = scale.shape[axis] if scale.shape[axis] == table.shape[own] else 1
        if math.prod(shape) == scale.size and not (index.varies or numbers.operand_batching_dims):
            scaled = apply(lambda z, by, shape=shape: z * by.reshape(shape).astype(z.dtype), table, scale)
            return lookup.on([scaled, index])
    return node
