"""The bookkeeping for distribution functions: each chain's share of time above each grid point.

As in `ledger.py`, each function takes its array library first, and arrays are [rungs, chains, ...].
"""

from typing import Any

import numpy as np
from jax.scipy import special as jax_special
from scipy import special

from ububu_dist.ububu.kernels.occupation import END_WEIGHT, Occupation


def opened(numpy: Any, lanes: tuple[int, int], points: int, outputs: int, dtype: str) -> Occupation:
    return Occupation(numpy.zeros((*lanes, points, outputs)), numpy.full((*lanes, outputs), np.nan, dtype))


def resumed(numpy: Any, kept: Occupation, lanes: tuple[int, int]) -> Occupation:
    """The occupation with which to begin an `EventTable`: zero times, and the last values, padded."""
    spare = [(0, wanted - size) for wanted, size in zip(lanes, kept.last.shape, strict=False)]
    last = numpy.pad(kept.last, [*spare, (0, 0)])
    return Occupation(numpy.zeros((*lanes, *kept.above.shape[2:]), last.dtype), last)


def averages(numpy: Any, kept: Occupation, grid: Any, steps: Any) -> Any:
    """The shares of time above the grid, [rungs, chains, points, outputs], given each rung's `steps`."""
    return (kept.above + END_WEIGHT * (kept.last[..., None, :] > grid)) / steps[:, None, None, None]


def laplace_shares(numpy: Any, grid: Any, jacobian_norm: Any) -> Any:
    """The probability above each grid point under the Laplace Gaussian, for outputs that are parameters."""
    return (special if numpy is np else jax_special).ndtr(-grid / numpy.sqrt(jacobian_norm[: grid.shape[1]]))


def sums(
    numpy: Any, found: Any, weights: Any, members: Any, grid: Any, jacobian_norm: Any, *, known: int
) -> Any:
    """Each task's sums of shares and of their squares, [tasks, 2, points, outputs].

    `found` is from `averages`. `members` is [tasks, chains], of 1 and 0. The first `known` outputs are exact.
    """
    values = numpy.einsum("cr,rcpo->cpo", weights, found)
    if known:
        exact = laplace_shares(numpy, grid, jacobian_norm)
        values = numpy.where(numpy.arange(values.shape[2]) < known, exact, values)
    return numpy.stack([numpy.einsum("tc,cpo->tpo", members, each) for each in (values, values**2)], axis=1)
