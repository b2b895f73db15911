"""Stratified samples of rows, in which a row with a large remainder is the more likely to be drawn.

A sample takes one row from each stratum, and weighs it by the number of rows in that stratum. So the weighted
sum is unbiased, whatever the strata are. They follow Neyman's allocation, which makes its variance small.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

_RANKED = 1 << 15  # rows that are listed by the size of their remainder
# The least share of a sample that goes to the unlisted rows. Their sizes were measured at only a few draws.
_UNLISTED_SHARE = 0.25
_BISECTIONS = 60


class Strata(NamedTuple):
    """The first strata are stretches of the list `ranked`. The others are stretches of all the rows in order.

    A listed row that is drawn from one of the others has a weight of 0, so that it counts only once.
    """

    ranked: Any
    firsts: Any  # of each stratum. Positions after the end of `ranked` stand for rows 0, 1, and so on.
    lengths: Any
    listed: Any  # a bit for each row: whether it is in `ranked`

    @classmethod
    def of(cls, ranked: np.ndarray, edges: np.ndarray, count: int) -> "Strata":
        listed = np.zeros(count // 8 + 1, np.uint8)
        np.bitwise_or.at(listed, ranked >> 3, (1 << (ranked & 7)).astype(np.uint8))
        return cls(ranked, edges[:-1], np.diff(edges), listed)

    def draw(self, uniforms: Any, numpy: Any = jnp) -> tuple[Any, Any]:
        """Takes a number in [0, 1) for each stratum. Returns a row from each, and its weight."""
        position = self.firsts + numpy.minimum(uniforms * self.lengths, self.lengths - 1).astype(
            self.firsts.dtype
        )
        in_order = position >= len(self.ranked)
        rows = numpy.where(
            in_order, position - len(self.ranked), numpy.take(self.ranked, position, mode="clip")
        )
        repeated = in_order & ((self.listed[rows >> 3] >> (rows & 7)) & 1 == 1)
        return rows, numpy.where(repeated, 0.0, self.lengths)


class Sizes(NamedTuple):
    """The rows with the largest remainders. A size is a root mean square over some posterior draws."""

    ranked: np.ndarray  # row numbers, largest first
    sizes: np.ndarray
    unlisted_squares: float  # the sum of the squared sizes of all other rows
    rows: int  # all the rows, listed or not

    @classmethod
    def of(cls, rows: np.ndarray, sizes: np.ndarray, unlisted_squares: float, count: int) -> "Sizes":
        cut = max(len(sizes) - _RANKED, 0)
        dropped, kept = np.split(np.argpartition(sizes, cut), [cut])
        kept = kept[np.argsort(-sizes[kept], kind="stable")]
        return cls(rows[kept], sizes[kept], unlisted_squares + np.sum(sizes[dropped] ** 2), count)

    def plus(self, other: "Sizes") -> "Sizes":
        rows, sizes = np.append(self.ranked, other.ranked), np.append(self.sizes, other.sizes)
        return Sizes.of(rows, sizes, self.unlisted_squares + other.unlisted_squares, self.rows + other.rows)

    def times(self, factor: float) -> "Sizes":
        return self._replace(sizes=factor * self.sizes, unlisted_squares=factor**2 * self.unlisted_squares)

    def sample(self, strata: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Returns one row from each of about this many strata, and their weights."""
        edges = self.edges(strata)
        return Strata.of(self.ranked, edges, self.rows).draw(random.random(len(edges) - 1), np)

    def edges(self, strata: int) -> np.ndarray:
        """The bounds of this many strata, as positions for `Strata`."""
        listed = len(self.ranked)
        if strata >= self.rows:
            return np.arange(listed + 1 + self.rows * (listed < self.rows))
        sizes = self.sizes + 1e-3 * self.sizes.mean() + 1e-300  # so that every row has a share
        unlisted = np.sqrt(self.unlisted_squares * self.rows)

        def shares(most: float, other: float) -> np.ndarray:
            """Each listed row's share of a stratum, if `other` is the sum of the other rows' sizes."""
            low, high = np.log(sizes.min()), np.log(sizes.sum() + other)
            for _ in range(_BISECTIONS):
                scale = np.exp(middle := (low + high) / 2)
                enough = np.minimum(sizes / scale, 1).sum() + other / scale > most
                low, high = (middle, high) if enough else (low, middle)
            return np.minimum(sizes / np.exp(high), 1)

        own = strata
        if listed < self.rows:
            own = int(np.clip(shares(strata, unlisted).sum(), 1, (1 - _UNLISTED_SHARE) * strata))
        ends = np.searchsorted(np.cumsum(shares(own, 0)), np.arange(1, own) - 1e-6) + 1
        in_order = listed + np.arange(strata - own + 1) * self.rows // max(strata - own, 1)
        return np.unique(np.concatenate([[0], ends.clip(max=listed), in_order]))

    def variance(self, strata: int) -> float:
        """An upper estimate of the variance of a sample's weighted sum of remainders, at a posterior draw."""
        edges = self.edges(strata)
        own = edges[edges <= len(self.ranked)]
        of_listed = (np.diff(own) - 1) @ np.add.reduceat(self.sizes**2, own[:-1])
        return float(of_listed + (self.rows / max(len(edges) - len(own), 1) - 1) * self.unlisted_squares)

    def enough(self, variance: float, fewest: int) -> int:
        """The least of `fewest`, twice that, and so on, that gives a sample with at most this variance."""
        while fewest < self.rows and not self.variance(fewest) <= variance:
            fewest *= 2
        return min(fewest, self.rows)
