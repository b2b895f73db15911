"""The second-order Taylor expansion of the rows' terms in θ, and the remainder that it leaves in each row.

As a control variate for subsampling it is due to Bardenet, Doucet and Holmes (2017, JMLR 18, 47).
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from ububu_dist.density.rows.split import RowData, Split
from ububu_dist.density.traced.flat import Arrays

_DENSE_SIZE = 512  # up to this length of θ, one dense matrix is quicker than a sparse one
_DIRECTIONS = 32  # columns of the Hessian that are computed at once, which bounds the memory


class Quadratic(NamedTuple):
    """A quadratic in θ's offset from the anchor. Only the first columns of its Hessian are dense."""

    value: Any
    slope: Any  # [size]
    columns: Any  # [size, dense]
    pairs: Any  # [2, entries]: the row and the column of each other entry that is not 0
    entries: Any

    def __call__(self, offset: Any, numpy: Any = jnp) -> Array:
        dense = self.columns.shape[1]
        both_sides = numpy.concatenate([offset[:dense] / 2, offset[dense:]])
        rest = numpy.sum(self.entries * offset[self.pairs[0]] * offset[self.pairs[1]]) / 2
        return self.value + self.slope @ offset + both_sides @ (self.columns @ offset[:dense]) + rest


class Derivatives(NamedTuple):
    """The value, gradient and Hessian of a sum of rows' terms, in a form that can be added up."""

    value: float
    slope: np.ndarray
    columns: np.ndarray  # of the Hessian, for θ's dense part
    pairs: np.ndarray  # as in `Quadratic`: where the Hessian between the entries of θ's tables is not 0
    entries: np.ndarray

    @classmethod
    def of_blocks(cls, blocks: Sequence[Any]) -> "Derivatives":
        """Add up results of `block_derivatives`."""
        values, slopes, columns, looked_up, entries = zip(*jax.device_get(blocks), strict=True)
        size, places = len(slopes[0]), np.concatenate(looked_up)
        pairs = np.broadcast_arrays(places[:, :, None].clip(max=size - 1), places[:, None].clip(max=size - 1))
        tables = _merged(size, np.reshape(pairs, (2, -1)), np.concatenate(entries).ravel())
        return cls(sum(values), reduce(np.add, slopes), reduce(np.add, columns), *tables)

    def plus(self, other: "Derivatives", times: float = 1.0) -> "Derivatives":
        pairs, entries = np.hstack([self.pairs, other.pairs]), np.append(self.entries, times * other.entries)
        return Derivatives(
            self.value + times * other.value,
            self.slope + times * other.slope,
            self.columns + times * other.columns,
            *_merged(len(self.slope), pairs, entries),
        )

    def quadratic(self) -> Quadratic:
        if (size := len(self.slope)) > _DENSE_SIZE:
            return Quadratic(np.array(self.value), *self[1:])
        whole, dense = np.zeros((size, size)), self.columns.shape[1]
        whole[tuple(self.pairs)] = self.entries
        whole[:, :dense], whole[:dense] = self.columns, self.columns.T
        return Quadratic(np.array(self.value), self.slope, whole, np.zeros((2, 0), np.int32), np.zeros(0))


def _merged(size: int, pairs: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add up the entries of a sparse matrix that have the same row and column."""
    matrix = sparse.csr_array((entries, tuple(pairs)), (size, size)).tocoo()
    return np.array(matrix.coords, np.int32), matrix.data


def block_derivatives(split: Split, theta: Array, rows: Array, weights: Array, arrays: Arrays) -> Any:
    """The derivatives of a weighted sum of some rows' terms, for `Derivatives.of_blocks`."""
    block = split.read(rows, arrays)
    seen = dense, looked = split.looked_up(theta, block)
    total = jax.value_and_grad(lambda at: jnp.sum(weights * split.terms(at, block, arrays)))
    (value, slope), change = jax.linearize(total, seen)

    def in_theta(own: Array, of_lookups: Array) -> Array:
        return jnp.zeros(split.size).at[: split.dense].set(own).at[block.places].add(of_lookups)

    def column(direction: Array) -> Array:
        return in_theta(*change((direction, jnp.zeros_like(looked)))[1])

    def between_lookups(direction: Array) -> Array:
        """The rows are independent, so one product gives this column of every row's own Hessian."""
        return change((jnp.zeros_like(dense), jnp.broadcast_to(direction, looked.shape)))[1][1]

    width = min(_DIRECTIONS, split.dense)
    columns = (
        lax.map(column, jnp.eye(split.dense), batch_size=width).T if width else jnp.zeros((split.size, 0))
    )
    entries = jax.vmap(between_lookups, out_axes=2)(jnp.eye(looked.shape[1]))
    return value, in_theta(*slope), columns, block.places, entries


def remainders(split: Split, anchor: Array, theta: Array, block: RowData, arrays: Arrays) -> Array:
    """Each row's term at θ, less its Taylor expansion about the anchor, [rows]."""

    def terms(at: Array) -> Array:
        return split.terms(split.looked_up(at, block), block, arrays)

    offset = (theta - anchor,)
    (value, slope), (_, bend) = jax.jvp(lambda at: jax.jvp(terms, (at,), offset), (anchor,), offset)
    return terms(theta) - value - slope - bend / 2


def remainder_gradient(
    split: Split, anchor: Array, theta: Array, block: RowData, weights: Array | float, arrays: Arrays
) -> Array:
    """The gradient in θ of a weighted sum of the rows' remainders."""

    def gradient(at: Array) -> Array:
        return jax.grad(split.total)(at, block, weights, arrays)

    slope, bend = jax.jvp(gradient, (anchor,), (theta - anchor,))
    return gradient(theta) - slope - bend
