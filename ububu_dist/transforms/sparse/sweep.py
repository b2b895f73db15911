"""A sparse triangular solve, as one loop of gathers and sums. Its weights are linear in some features."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

_INSIDE = "promise_in_bounds"


class Sweep(NamedTuple):
    """A unit triangular matrix I - W, as [pieces, entries] of W. No piece reads what it writes."""

    earlier: Any
    later: Any
    weights: Any  # [pieces, entries, features]


@jax.custom_vjp
def solve(sweep: Sweep, terms: Array, vector: Array) -> Array:
    """Solve (I - W) x = vector at the features `terms`. The derivative is a solve too, to save memory."""
    return _by_columns(_from_the_last)(sweep, terms, vector)


def _from_the_last(sweep: Sweep, terms: Array, x: Array) -> Array:
    def piece(x: Array, own: Sweep) -> tuple[Array, None]:
        added = (own.weights @ terms) * x.at[own.later].get(mode=_INSIDE)
        return x.at[own.earlier].add(added, mode=_INSIDE), None

    return lax.scan(piece, x, sweep, reverse=True)[0]


def _from_the_first(sweep: Sweep, terms: Array, x: Array, slope: Array) -> tuple[Array, Array]:
    """The gradients in the features and in the vector, from the gradient `slope` in the solution x."""

    def piece(slopes: tuple[Array, Array], own: Sweep) -> tuple[tuple[Array, Array], None]:
        read = slopes[1].at[own.earlier].get(mode=_INSIDE)
        of_terms = slopes[0] + own.weights.T @ (read * x.at[own.later].get(mode=_INSIDE))
        return (of_terms, slopes[1].at[own.later].add((own.weights @ terms) * read, mode=_INSIDE)), None

    return lax.scan(piece, (jnp.zeros_like(terms), slope), sweep)[0]


def _by_columns(function: Callable[..., Any]) -> Callable[..., Any]:
    """Batch `function` with the chains on the last axis, so that each gather and sum moves whole rows."""
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def _(size: int, batched: list[Any], sweep: Sweep, *vectors: Array) -> tuple[Any, Any]:
        columns = (
            each.T if own else jnp.broadcast_to(each[:, None], (len(each), size))
            for each, own in zip(vectors, batched[1:], strict=True)
        )
        found = function(sweep, *columns)
        return jax.tree.map(jnp.transpose, found), jax.tree.map(lambda _: True, found)

    return mapped


def _solved(sweep: Sweep, terms: Array, vector: Array) -> tuple[Array, Any]:
    return (x := _by_columns(_from_the_last)(sweep, terms, vector)), (sweep, terms, x)


solve.defvjp(_solved, lambda kept, slope: (None, *_by_columns(_from_the_first)(*kept, slope)))


@jax.custom_vjp
def permuted(vector: Array, places: Array, back: Array) -> Array:
    """vector[places]. `back` is the inverse permutation, which makes the derivative a gather too."""
    return vector.at[places].get(mode=_INSIDE)


permuted.defvjp(
    lambda vector, places, back: (vector.at[places].get(mode=_INSIDE), back),
    lambda back, slope: (slope.at[back].get(mode=_INSIDE), None, None),
)
