"""From a distribution function at a grid to its quantiles.

On the probit scale w = Φ⁻¹(F), a quantile is close to a straight line. Between two points its slope is taken
to grow as exp(κw). That is exact for normal and log-normal outputs, is monotone, and stays between the two.
"""

import numpy as np
from scipy.special import ndtri

from ububu_dist.multilevel.records import Grid

_LEAST = 1e-9  # probability, so that every point has a probit
_USUAL_CHANGE = (
    0.3  # in κ, from one point to the next. An estimate with more noise than this counts for less.
)
_STEEPEST = 30.0  # κ times an interval's width. A steeper bend changes nothing that float64 can show.
_REFINEMENTS = 2
_TROUGH = 1.35  # the most that a smooth density, even a U-shaped one, dips below both its neighbours
_EMPTY = 0.05  # probits, in an interval that has usually 0.4
# The doubt in an interval's κ. With an estimate from each side, a smooth shape errs by a twelfth of their
# difference at most, and a kink by about a quarter. With fewer, it is about how fast a Cauchy's κ changes.
_TWO_SIDED, _ONE_SIDED, _BLIND = 0.25, 0.5, 1.0
# Two estimates may agree by chance, as they do beside a kink. So a neighbour's doubt counts in part.
_NEXT_TO, _LEAST_DOUBT = 0.3, 0.01


class Interpolant:
    def __init__(self, grid: Grid, below: np.ndarray, error: np.ndarray) -> None:
        """`below` is the estimate at the points, which noise may have put out of order, by its `error`."""
        ordered = (np.maximum.accumulate(below) + np.minimum.accumulate(below[::-1])[::-1]) / 2
        self._grid, self._probits = grid, ndtri(np.clip(ordered, _LEAST, 1 - _LEAST))
        resolved = np.minimum(ordered, 1 - ordered) > np.fmax(error, _LEAST)
        with np.errstate(all="ignore"):
            noise = np.nan_to_num(error) * np.sqrt(2 * np.pi) * np.exp(self._probits**2 / 2)
            resolved = resolved[1:] & resolved[:-1]
            self._gaps = self._find_gaps(resolved, noise)
            self._bend, self._doubt = self._bends(resolved & np.isnan(grid.atoms) & (self._gaps == 0), noise)

    def _find_gaps(self, resolved: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """How much of each interval the slopes on either side leave unexplained, and so may be empty."""
        lengths, widths = np.diff(self._grid.points, axis=0), np.diff(self._probits, axis=0)
        slopes = np.where(resolved, lengths / widths, np.nan)
        slopes = np.pad(
            np.where(np.isnan(self._grid.atoms), slopes, 0), [(1, 1), (0, 0)], constant_values=np.nan
        )
        empty = np.pad(resolved & (widths < _EMPTY), [(1, 1), (0, 0)])
        sides = slopes.copy(), slopes.copy()
        # An interval that lies within the same gap says nothing, so the one beyond it speaks.
        for side, void in ((sides[0], empty), (sides[1][::-1], empty[::-1])):
            for at in range(1, len(side)):
                side[at] = np.where(void[at], side[at - 1], side[at])
        steeper = np.maximum(sides[0][:-2], sides[1][2:])
        # Beside a gap, a far tail may be too thin to give a slope.
        steeper = np.where(self._grid.broken > 0, np.fmax(sides[0][:-2], sides[1][2:]), steeper)
        explained = steeper * (_TROUGH * widths + 2 * np.hypot(noise[1:], noise[:-1]))
        unexplained = np.isnan(self._grid.atoms) & (self._grid.whole == 0) & (lengths > explained)
        return np.where(unexplained, lengths - steeper * widths, 0)

    def _bends(self, smooth: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each interval's κ, from its neighbours' slopes, and the doubt in that. `noise` is the probits'."""
        widths = np.diff(self._probits, axis=0)
        chords = np.log(np.diff(self._grid.points, axis=0) / widths)
        chords[~smooth | ~np.isfinite(chords)] = np.nan
        apart, of_chords = (widths[1:] + widths[:-1]) / 2, np.hypot(noise[1:], noise[:-1]) / widths
        weights = _on_both_sides(
            1 / (_USUAL_CHANGE**2 + (np.hypot(of_chords[1:], of_chords[:-1]) / apart) ** 2)
        )
        bend = np.zeros_like(widths)
        for _ in range(1 + _REFINEMENTS):
            # A bent interval's chord is steeper than its middle.
            half = np.clip(np.abs(bend * widths), 1e-6, _STEEPEST) / 2
            sides = _on_both_sides(np.diff(chords - np.log(np.sinh(half) / half), axis=0) / apart)
            known = np.isfinite(sides)
            bend = np.nan_to_num(np.nansum(weights * sides, axis=0) / np.nansum(weights * known, axis=0))
        change = np.pad(np.nan_to_num(np.abs(sides[1] - sides[0])), [(1, 1), (0, 0)])
        change = np.maximum(change[1:-1], _NEXT_TO * np.maximum(change[:-2], change[2:]))
        doubts = [_BLIND, _ONE_SIDED + _TWO_SIDED * np.abs(bend), _TWO_SIDED * change]
        return bend, _LEAST_DOUBT + np.choose(known.sum(axis=0), doubts)

    def interval(self, p: float) -> np.ndarray:
        """For each output, the number of the interval that holds the quantile, or of the nearest."""
        return np.clip((self._probits < ndtri(p)).sum(axis=0) - 1, 0, len(self._bend) - 1)

    def reaches(self, p: float) -> np.ndarray:
        return (self._probits[0] < ndtri(p)) & (ndtri(p) <= self._probits[-1])

    def slack(self, p: float) -> np.ndarray:
        """How far a gap in its interval, or between whole numbers, may move the quantile."""
        at = self.interval(p), np.arange(self._bend.shape[1])
        return self._gaps[at] + ((self._grid.whole > 0) & (np.diff(self._grid.points, axis=0)[at] > 1))

    def __call__(self, p: float, lean: float = 0.0) -> np.ndarray:
        """The quantile, or the grid's end if it lies beyond. `lean` adds that many times its doubt to κ."""
        at = self.interval(p), np.arange(self._bend.shape[1])
        points, probits = self._grid.points, self._probits
        low, high, width = points[:-1][at], points[1:][at], np.diff(probits, axis=0)[at]
        with np.errstate(all="ignore"):
            along = np.clip((ndtri(p) - probits[:-1][at]) / np.maximum(width, _LEAST), 0, 1)
            growth = np.clip((self._bend[at] + lean * self._doubt[at]) * width, -_STEEPEST, _STEEPEST)
            along = np.where(np.abs(growth) < _LEAST, along, np.expm1(growth * along) / np.expm1(growth))
        value = np.clip(low + (high - low) * along, low, high)
        # The points of whole numbers lie halfway between them.
        value = np.where(self._grid.whole > 0, np.clip(np.round(value), low + 0.5, high - 0.5) + 0.0, value)
        return np.where(np.isnan(self._grid.atoms[at]), value, self._grid.atoms[at])


def _on_both_sides(inner: np.ndarray) -> np.ndarray:
    """From values at the inner points to those at each interval's lower and upper end."""
    padded = np.pad(inner, [(1, 1), (0, 0)], constant_values=np.nan)
    return np.stack([padded[:-1], padded[1:]])
