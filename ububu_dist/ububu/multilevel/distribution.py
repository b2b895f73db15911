"""Each output's distribution function on its grid, and its quantiles with their errors."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ububu_dist.job.options import QUANTILE_RANGE
from ububu_dist.ububu.multilevel.interpolation import Interpolant
from ububu_dist.ububu.multilevel.records import Grid

# An error is how far this many standard errors move a quantile, over their number. That is the delta method
# where the density is smooth, and takes in the next value at the edge of a gap.
_REACH = 2.0
_LOPSIDED = 1.2  # beyond this the two ways differ too much for their mean to serve, and the farther does
_DISCRETE_REACH = 4.0  # as well, so that an error of zero is all but certain
_DRAWN, _DRAWN_BINS = ndtr(np.linspace(-3, 3, 400)), 48  # a drawn density's probabilities, and its bins
_DRAWN_MARGIN = 0.15  # of the span of the quantiles that can be given, on either side


class Shares(NamedTuple):
    """One term's shares of time above the grid, as sums over its chains."""

    size: int
    sums: np.ndarray  # [2, points, outputs]: of the shares, and of their squares

    @property
    def mean(self) -> np.ndarray:
        return self.sums[0] / self.size

    @property
    def variance(self) -> np.ndarray:
        """Of one chain."""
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
    """One output's distribution, to draw."""

    places: np.ndarray
    density: np.ndarray  # at those
    atoms: np.ndarray  # values that have a probability of their own
    masses: np.ndarray
    span: tuple[float, float]  # the range to draw it over


class Distribution:
    """The estimate is unbiased at the grid's points. A quantile, a smooth function of it, is not."""

    def __init__(self, grid: Grid, terms: Iterable[Shares]) -> None:
        """All is unknown if there are no terms."""
        pooled = list(terms) or [Shares(1, np.full((2, *grid.points.shape), np.nan))]
        self.grid, self.below = grid, 1 - np.sum([term.mean for term in pooled], axis=0)
        self._sizes = np.array([[term.size] for term in pooled], np.float64)
        self._squared_errors = np.array([term.variance / term.size for term in pooled])
        self.error = np.sqrt(self._squared_errors.sum(axis=0))
        self._curve = Interpolant(grid, self.below, self.error)

    @cached_property
    def _shifted(self) -> list[tuple[np.ndarray, Interpolant]]:
        """The estimate, moved by some standard errors either way; and by how many, for each output."""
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
        """The terms' parts in a quantile's squared sampling error, in their ratio at the nearest points."""
        moves = np.array([np.abs(curve(p) - self._curve(p)) / reach for reach, curve in self._shifted])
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
            # An interval's probability is spread evenly over the numbers in it, and drawn at its middle one.
            middles, held = np.round((points[1:] + points[:-1]) / 2), masses > 0
            return Marginal(nothing, nothing, middles[held], (masses / np.diff(points))[held], span)
        values, held = self._drawn_quantiles[:, output], ~np.isnan(atoms)
        smooth = np.isfinite(values) & ~np.isin(values, atoms)
        values, below = values[smooth], np.cumsum(np.gradient(_DRAWN) * smooth)[smooth]
        if len(values) < 2 or not (ends := np.clip(values[[0, -1]], *span))[1] > ends[0]:
            return Marginal(nothing, nothing, atoms[held], masses[held], span)
        # Bins of one width keep a density that is infinite at a bound from flattening all the rest.
        edges = np.linspace(ends[0], ends[1], _DRAWN_BINS + 1)
        density = np.diff(np.interp(edges, values, below)) / np.diff(edges)
        return Marginal((edges[1:] + edges[:-1]) / 2, density, atoms[held], masses[held], span)

    @cached_property
    def _drawn_quantiles(self) -> np.ndarray:
        return np.array([np.where(self._curve.reaches(p), self._curve(p), np.nan) for p in _DRAWN])
