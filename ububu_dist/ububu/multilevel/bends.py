"""Estimates κ, the rate at which a quantile function's slope grows in each grid interval, and its error."""

from typing import NamedTuple

import numpy as np

STEEPEST = 30.0  # the greatest κ times an interval's width. More would change nothing in float64.
_USUAL_CHANGE = 0.3  # in κ, from one point to the next. Estimates with more noise than this get less weight.
_REFINEMENTS = 2
# The error in κ, as shares of the difference between its estimates from the two sides. The part of that
# difference which the neighbours share is smooth. Of the rest, a kink errs by a fifth and a jump by all.
_SMOOTH, _IRREGULAR = 0.08, (0.2, 2.0)
_ONE_SIDED, _BLIND = 0.5, 1.0  # the error with one estimate, and with none: about a Cauchy's change in κ
_LEAST_DOUBT = 0.01  # two estimates may agree by chance
_NOISE = 4.0  # in standard errors of a difference: two of the irregularity, which combines three of them
_ROUGH = 0.25  # in the logarithm of the slope: no smooth density is this irregular


class Bends(NamedTuple):
    """Arrays are [intervals, outputs]."""

    bend: np.ndarray  # κ
    doubt: np.ndarray  # the error in κ
    rough: np.ndarray  # where the shape is not known to be smooth


def bends(points: np.ndarray, probits: np.ndarray, usable: np.ndarray, noise: np.ndarray) -> Bends:
    """Estimate κ from the slopes of neighbouring `usable` intervals. `noise` is the error of `probits`."""
    widths = np.diff(probits, axis=0)
    chords = np.log(np.diff(points, axis=0) / widths)
    chords[~usable | ~np.isfinite(chords)] = np.nan
    apart, of_chords = (widths[1:] + widths[:-1]) / 2, np.hypot(noise[1:], noise[:-1]) / widths
    of_sides = _at_ends(np.hypot(of_chords[1:], of_chords[:-1]) / apart)
    weights = 1 / (1 + (of_sides / _USUAL_CHANGE) ** 2)
    bend = np.zeros_like(widths)
    for _ in range(1 + _REFINEMENTS):
        # If κ is not 0, an interval's chord is steeper than the curve at its middle.
        half = np.clip(np.abs(bend * widths), 1e-6, STEEPEST) / 2
        sides = _at_ends(np.diff(chords - np.log(np.sinh(half) / half), axis=0) / apart)
        bend = _mean(sides, weights)

    change, trust = sides[1] - sides[0], weights.min(axis=0)
    irregular = np.abs(change - widths * _mean(_beside(change / widths), _beside(trust)))
    rough = ~(irregular * widths < _ROUGH)
    # What noise can explain is part of the sampling error already.
    change = np.maximum(np.abs(change) - np.hypot(*of_sides), 0)
    irregular = np.maximum(irregular - _NOISE * np.hypot(*of_sides), 0)
    two_sided = _SMOOTH * change + np.clip(2 * irregular * widths, *_IRREGULAR) * irregular
    doubts = [np.full_like(bend, _BLIND), _ONE_SIDED * (1 + np.abs(bend) / 2), two_sided]
    return Bends(bend, _LEAST_DOUBT + np.choose(np.isfinite(sides).sum(axis=0), doubts), rough)


def _mean(pair: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean of the entries of `pair` that are not NaN, or 0 if both are NaN."""
    return np.nan_to_num(np.nansum(weights * pair, axis=0) / np.nansum(weights * np.isfinite(pair), axis=0))


def _at_ends(inner: np.ndarray) -> np.ndarray:
    """Takes values at the inner points. Returns those at the lower and upper end of each interval."""
    padded = np.pad(inner, [(1, 1), (0, 0)], constant_values=np.nan)
    return np.stack([padded[:-1], padded[1:]])


def _beside(values: np.ndarray) -> np.ndarray:
    """The values of the previous and the next interval, for each interval."""
    before, after = _at_ends(values)
    return np.stack([before[:-1], after[1:]])
