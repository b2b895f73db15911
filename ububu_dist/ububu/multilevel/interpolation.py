"""Interpolates quantiles from a distribution function that is known at grid points.

A quantile is nearly linear in the probit w = Φ⁻¹(F). Between two points we take its slope to grow as exp(κw).
This is exact for normal and log-normal outputs, is monotone, and stays between the two points.
"""

import numpy as np
from scipy.special import ndtri

from ububu_dist.ububu.multilevel.bends import STEEPEST, bends
from ububu_dist.ububu.multilevel.gaps import find_gaps
from ububu_dist.ububu.multilevel.records import Grid

_LEAST = 1e-9  # probabilities are clipped to this, so that every probit is finite


class Interpolant:
    def __init__(self, grid: Grid, below: np.ndarray, error: np.ndarray) -> None:
        """`below` estimates F at the points, with standard error `error`. It need not be monotone."""
        ordered = (np.maximum.accumulate(below) + np.minimum.accumulate(below[::-1])[::-1]) / 2
        self._grid, self._probits = grid, ndtri(np.clip(ordered, _LEAST, 1 - _LEAST))
        resolved = np.minimum(ordered, 1 - ordered) > np.fmax(error, _LEAST)
        with np.errstate(all="ignore"):
            noise = np.nan_to_num(error) * np.sqrt(2 * np.pi) * np.exp(self._probits**2 / 2)
            resolved = resolved[1:] & resolved[:-1]
            smooth = resolved & np.isnan(grid.atoms)
            found = bends(grid.points, self._probits, smooth, noise)
            self._gaps = find_gaps(grid, self._probits, resolved, found.rough, noise)
            if self._gaps.any():
                found = bends(grid.points, self._probits, smooth & (self._gaps == 0), noise)
        self._bend, self._doubt, _ = found

    def interval(self, p: float) -> np.ndarray:
        """For each output, the index of the interval that contains the quantile, or of the nearest."""
        return np.clip((self._probits < ndtri(p)).sum(axis=0) - 1, 0, len(self._bend) - 1)

    def reaches(self, p: float) -> np.ndarray:
        return (self._probits[0] < ndtri(p)) & (ndtri(p) <= self._probits[-1])

    def slack(self, p: float) -> np.ndarray:
        """The most that a gap in its interval, or rounding to an integer, may move the quantile."""
        at = self.interval(p), np.arange(self._bend.shape[1])
        return self._gaps[at] + ((self._grid.whole > 0) & (np.diff(self._grid.points, axis=0)[at] > 1))

    def __call__(self, p: float, lean: float = 0.0) -> np.ndarray:
        """The quantile, clipped to the grid's range. `lean` shifts κ by that multiple of its error."""
        at = self.interval(p), np.arange(self._bend.shape[1])
        points, probits = self._grid.points, self._probits
        low, high, width = points[:-1][at], points[1:][at], np.diff(probits, axis=0)[at]
        with np.errstate(all="ignore"):
            along = np.clip((ndtri(p) - probits[:-1][at]) / np.maximum(width, _LEAST), 0, 1)
            growth = np.clip((self._bend[at] + lean * self._doubt[at]) * width, -STEEPEST, STEEPEST)
            along = np.where(np.abs(growth) < _LEAST, along, np.expm1(growth * along) / np.expm1(growth))
        value = np.clip(low + (high - low) * along, low, high)
        # For an integer output, the grid's points lie halfway between integers.
        value = np.where(self._grid.whole > 0, np.clip(np.round(value), low + 0.5, high - 0.5) + 0.0, value)
        return np.where(np.isnan(self._grid.atoms[at]), value, self._grid.atoms[at])
