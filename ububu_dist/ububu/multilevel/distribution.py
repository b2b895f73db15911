"""Each output's distribution function on its grid, and its quantiles with their errors."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ububu_dist.base.memo import once
from ububu_dist.job.options import QUANTILE_RANGE
from ububu_dist.ububu.multilevel.interpolation import Interpolant
from ububu_dist.ububu.multilevel.records import Grid

# A quantile's error is its change when the distribution function moves by this many standard errors, divided
# by this number. For a smooth density that is the delta method. At a gap, it reaches the values beyond.
_REACH = 2.0
_LOPSIDED = 1.2  # use the largest change if it exceeds the mean of the two directions by this factor
_DISCRETE_REACH = 4.0  # also tried for discrete outputs, so that an error of zero is almost certainly right
_DRAWN, _DRAWN_BINS = ndtr(np.linspace(-3, 3, 400)), 48  # the probabilities and the bins of a plotted density
_DRAWN_MARGIN = 0.15  # on each side of a plot, as a share of the range from the 1% to the 99% quantile


class Shares(NamedTuple):
    """One term's shares of time above each grid point, summed over its chains."""

    size: int
    sums: np.ndarray  # [2, points, outputs]: of the shares, and of their squares

    @property
    def mean(self) -> np.ndarray:
        return self.sums[0] / self.size

    @property
    def variance(self) -> np.ndarray:
        """The sample variance of one chain's share."""
        spread = np.maximum(self.sums[1] - self.size * self.mean**2, 0)
        return spread / (self.size - 1 or np.nan)

    def plus(self, other: "Shares | None") -> "Shares":
        return self if other is None else Shares(self.size + other.size, self.sums + other.sums)


class Quantile(NamedTuple):
    """One entry per output, NaN where unknown."""

    value: np.ndarray
    mcse: np.ndarray  # the interpolation's error included
    dof: np.ndarray


class Marginal(NamedTuple):
    """One output's marginal distribution, for plotting."""

    places: np.ndarray
    density: np.ndarray  # at `places`
    atoms: np.ndarray  # values that have a probability of their own
    masses: np.ndarray
    span: tuple[float, float]  # the range of the plot


class Distribution:
    """The estimated distribution functions. They are unbiased at the grid's points, but quantiles are not."""

    def __init__(self, grid: Grid, terms: Iterable[Shares]) -> None:
        """With no terms, every estimate is NaN."""
        pooled = list(terms) or [Shares(1, np.full((2, *grid.points.shape), np.nan))]
        self.grid, self.below = grid, 1 - np.sum([term.mean for term in pooled], axis=0)
        self._sizes = np.array([[term.size] for term in pooled], np.float64)
        self._squared_errors = np.array([term.variance / term.size for term in pooled])
        self.error = np.sqrt(self._squared_errors.sum(axis=0))
        self._curve = Interpolant(grid, self.below, self.error)

    @once
    def _shifted(self) -> list[tuple[np.ndarray, Interpolant]]:
        """Pairs of a number of standard errors, and the distribution function shifted down or up by it."""
        inside = (self.below > 0) & (self.below < 1)
        floor = self.grid.floor * np.exp(-(ndtri(self.below.clip(0, 1)) ** 2) / 2) / np.sqrt(2 * np.pi)
        error = np.maximum(np.hypot(self.error, inside * self.grid.lump / 2), floor)
        reaches = np.array([_REACH]), np.where(self.grid.discrete, _DISCRETE_REACH, _REACH)
        return [
            (reach, Interpolant(self.grid, self.below + way * reach * error, self.error))
            for reach in reaches
            for way in (-1, 1)
        ]

    def quantile(self, p: float) -> Quantile:
        value, parts = np.where(self._curve.reaches(p), self._curve(p), np.nan), self.by_term(p)
        leaning = np.abs([self._curve(p, way * _REACH) - value for way in (-1, 1)]).max(axis=0) / _REACH
        total = parts.sum(axis=0) + leaning**2 + (self._curve.slack(p) / 2) ** 2
        with np.errstate(divide="ignore", invalid="ignore"):
            dof = 1 / ((parts / total) ** 2 / (self._sizes - 1)).sum(axis=0)
        return Quantile(value, np.sqrt(total), np.where(total == 0, np.inf, dof))

    def by_term(self, p: float) -> np.ndarray:
        """Split a quantile's squared sampling error among the terms, as at the nearest grid points."""
        moves = np.array([np.abs(curve(p) - self._curve(p)) / reach for reach, curve in self._shifted()])
        most, mean = moves.max(axis=0), moves[:2].mean(axis=0)
        error = np.where(most > _LOPSIDED * mean, most, mean)
        parts = self._squared_errors[:, 1:] + self._squared_errors[:, :-1] + np.finfo(float).tiny
        parts = parts[:, self._curve.interval(p), np.arange(len(error))]
        return error**2 * (parts / parts.sum(axis=0))

    def marginal(self, output: int) -> Marginal:
        points, atoms = self.grid.points[:, output], self.grid.atoms[:, output]
        masses, nothing = np.maximum(np.diff(self.below[:, output]), 0), np.zeros(0)
        low, high = (self._curve(p)[output] for p in QUANTILE_RANGE)
        span = low - _DRAWN_MARGIN * (high - low), high + _DRAWN_MARGIN * (high - low)
        if self.grid.whole[output]:
            # Each interval's probability is split evenly among its integers, and plotted at the middle one.
            middles, held = np.round((points[1:] + points[:-1]) / 2), masses > 0
            return Marginal(nothing, nothing, middles[held], (masses / np.diff(points))[held], span)
        values, held = self._drawn_quantiles()[:, output], ~np.isnan(atoms)
        smooth = np.isfinite(values) & ~np.isin(values, atoms)
        values, below = values[smooth], np.cumsum(np.gradient(_DRAWN) * smooth)[smooth]
        if len(values) < 2 or not (ends := np.clip(values[[0, -1]], *span))[1] > ends[0]:
            return Marginal(nothing, nothing, atoms[held], masses[held], span)
        # With bins of equal width, a density that is infinite at a bound does not flatten the whole plot.
        edges = np.linspace(ends[0], ends[1], _DRAWN_BINS + 1)
        density = np.diff(np.interp(edges, values, below)) / np.diff(edges)
        return Marginal((edges[1:] + edges[:-1]) / 2, density, atoms[held], masses[held], span)

    @once
    def _drawn_quantiles(self) -> np.ndarray:
        return np.array([np.where(self._curve.reaches(p), self._curve(p), np.nan) for p in _DRAWN])
