"""A dense whitening arranged for a CPU: products skip its triangle of zeros, and need no transpose."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ububu_dist.transforms.linear.basic import Dense, Whitening

_LANES = 16
_LEAST_WIDTH = 128  # narrower products run too far below the machine's speed
_MOST_PANELS = 8


class Panels(NamedTuple):
    """An upper triangular A, in strips of columns that hold only the rows which are not all zero."""

    of_matrix: tuple[Any, ...]  # each has the first rows of A
    of_transpose: tuple[Any, ...]  # each has the last rows of Aᵀ

    def apply(self, z: Any) -> Array:
        return jnp.concatenate([z[-len(panel) :] @ panel for panel in self.of_transpose])

    def transpose(self, gradient: Any) -> Array:
        return jnp.concatenate([gradient[: len(panel)] @ panel for panel in self.of_matrix])


def in_panels(whitening: Whitening) -> Whitening | Panels:
    """The same map, as `Panels` if it is large and upper triangular, as an inverse Cholesky factor is."""
    if not isinstance(whitening, Dense) or len(whitening.matrix) < 2 * _LEAST_WIDTH:
        return whitening
    matrix, dimension = whitening.matrix, len(whitening.matrix)
    count = min(dimension // _LEAST_WIDTH, _MOST_PANELS)
    starts = [dimension * number // count // _LANES * _LANES for number in range(count)]
    cuts = list(zip(starts, [*starts[1:], dimension], strict=True))
    if any(matrix[stop:, start:stop].any() for start, stop in cuts):
        return whitening
    return Panels(
        tuple(matrix[:stop, start:stop] for start, stop in cuts),
        tuple(matrix[start:stop, start:].T for start, stop in cuts),
    )
