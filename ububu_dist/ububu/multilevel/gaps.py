"""Intervals of a grid that may hold a gap in an output's values, where no smooth curve can place a quantile.

They show as troughs in the density: the quantile's slope is far steeper there than on either side.
"""

import numpy as np

from ububu_dist.ububu.multilevel.records import Grid

# By the number of intervals looked at on each side, the most that a smooth density dips below them. A point
# may fall inside a gap, and share it between two intervals.
_TROUGHS = {1: 1.35, 2: 1.6}
# A trough may not hold the whole of its gap, unless the pilot saw that. Beside one, any excess is suspect.
_SPILL_REACH, _SPILL = 3, 1.2
_NOISE = 2.0  # standard errors


def find_gaps(
    grid: Grid, probits: np.ndarray, resolved: np.ndarray, rough: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """How much of each interval may be empty. Only `resolved` ones give a slope, and `rough` ones a gap."""
    lengths, widths = np.diff(grid.points, axis=0), np.diff(probits, axis=0)
    slopes = np.where(np.isnan(grid.atoms), np.where(resolved, lengths / widths, np.nan), 0)
    margin = _NOISE * np.hypot(noise[1:], noise[:-1])

    def unexplained(slope: np.ndarray, allowed: np.ndarray | float) -> np.ndarray:
        return np.where(lengths > slope * (allowed * widths + margin), lengths - slope * widths, 0)

    gaps = np.zeros_like(lengths)
    for reach, trough in _TROUGHS.items():
        sides = _least_beside(slopes, reach)
        # Beside a gap that the pilot saw, a far tail may be too thin to give a slope.
        steeper = np.where(grid.broken > 0, np.fmax(*sides), np.maximum(*sides))
        gaps = np.maximum(gaps, np.where(rough, unexplained(steeper, trough), 0))
    beside = np.fmin(*_least_beside(-gaps, 1)) < 0
    gentlest = np.fmin(*_least_beside(np.where(slopes > 0, slopes, np.nan), _SPILL_REACH))
    gaps = np.maximum(gaps, beside * unexplained(gentlest, np.where(grid.broken > 0, _SPILL, 1)))
    return np.where(np.isnan(grid.atoms) & (grid.whole == 0), gaps, 0)


def _least_beside(values: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Over so many rows before each, and so many after. NaN if none is known."""
    padded = np.pad(values, [(reach, reach), (0, 0)], constant_values=np.nan)
    shifted = np.array([padded[start : start + len(values)] for start in range(2 * reach + 1)])
    return np.fmin.reduce(shifted[:reach]), np.fmin.reduce(shifted[reach + 1 :])
