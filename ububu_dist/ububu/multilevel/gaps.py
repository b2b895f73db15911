"""Finds grid intervals that may contain a gap in an output's values, where interpolation is unreliable.

A gap appears as a trough in the density: the quantile function is far steeper there than on either side.
"""

import numpy as np

from ububu_dist.ububu.multilevel.records import Grid

# The greatest factor by which a smooth density dips below its 1 or 2 neighbouring intervals on each side. Two
# are needed because a grid point may fall inside a gap, and split the gap between two intervals.
_TROUGHS = {1: 1.35, 2: 1.6}
# Unless the pilot saw a gap, the gap may extend beyond its trough. So any excess length nearby is suspect.
_SPILL_REACH, _SPILL = 3, 1.2
_NOISE = 2.0  # standard errors


def find_gaps(
    grid: Grid, probits: np.ndarray, resolved: np.ndarray, rough: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The length of each interval that may be empty. Slopes need `resolved` intervals; gaps, `rough`."""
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
    """For each row, the minimum over the `reach` rows before it, and over those after. NaN if all are NaN."""
    padded = np.pad(values, [(reach, reach), (0, 0)], constant_values=np.nan)
    shifted = np.array([padded[start : start + len(values)] for start in range(2 * reach + 1)])
    return np.fmin.reduce(shifted[:reach]), np.fmin.reduce(shifted[reach + 1 :])
