"""Adapts a grid to an output that has no smooth density: one with integer values, atoms or gaps.

Each frequent value and each gap gets a grid point on either side. These replace some of the other points.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ububu_dist.job.options import GRID_POINTS
from ububu_dist.ububu.multilevel.records import Grid

_LEAST_ATOM, _LEAST_REPEATS = 0.01, 3  # a value in this share of the draws has a probability of its own
_LEAST_WHOLE_ATOM = 0.05  # rarer whole numbers are found well enough by rounding
_MOST_SIDES = GRID_POINTS - 8  # points beside atoms. The other 8 are for the rest of the distribution.
_ATOM_ULPS = 16  # two programs may round one value differently
_WHOLE_BELOW = 2.0**22  # below this, float32 can still represent half-integers
# A space between sorted draws is a gap if it is this many times the mean of the next few spaces, on both
# sides. By chance, only one space in 10⁹ is so wide.
_GAP, _NEIGHBOURS = 40.0, 8
_MOST_GAPS = 2


def allow_for_breaks(grid: Grid, values: np.ndarray, further: np.ndarray, resolution: float) -> None:
    """Modify `grid` in place. `values` are sorted draws, and `further` are other possible values, or NaN."""
    repeats = max(round(_LEAST_ATOM * len(values)), _LEAST_REPEATS)
    whole = _is_whole(values).all(axis=0) & (_is_whole(further) | np.isnan(further)).all(axis=0)
    repeated = (values[repeats - 1 :] == values[: 1 - repeats]).any(axis=0)
    grid.whole[:], grid.broken[:] = whole, ~whole & (repeated | _gaps(values).any(axis=0))
    for output in np.flatnonzero(whole).tolist():
        grid.points[:, output] = _between_whole_numbers(grid.points[:, output], values[:, output], repeats)
    for output in np.flatnonzero(grid.broken).tolist():
        _bracket(grid, output, values[:, output], further[:, output], repeats, resolution)


def _is_whole(values: np.ndarray) -> np.ndarray:
    return (values == values.round()) & (np.abs(values) < _WHOLE_BELOW)


def _gaps(values: np.ndarray) -> np.ndarray:
    """Flag the spaces between sorted `values` that are gaps. Spaces near the ends are never flagged."""
    spaces = np.diff(values, axis=0)
    found = np.zeros(spaces.shape, bool)
    if len(spaces) > 2 * _NEIGHBOURS:
        usual = sliding_window_view(spaces, _NEIGHBOURS, axis=0).mean(axis=-1)
        inner = slice(_NEIGHBOURS, -_NEIGHBOURS)
        found[inner] = spaces[inner] > _GAP * np.maximum(usual[: -_NEIGHBOURS - 1], usual[_NEIGHBOURS + 1 :])
    return found


def _likeliest(values: np.ndarray, repeats: float) -> np.ndarray:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[np.argsort(-counts, kind="stable")[: (counts >= repeats).sum()]]


def _spread(candidates: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` distinct `candidates`, evenly spaced in rank, including the least and the greatest."""
    distinct = np.unique(candidates)
    return distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), count)).round().astype(int)]


def _between_whole_numbers(points: np.ndarray, values: np.ndarray, repeats: int) -> np.ndarray:
    sides = np.zeros(0)
    for atom in _likeliest(values, max(repeats, _LEAST_WHOLE_ATOM * len(values))):
        if len(sides) + 2 <= _MOST_SIDES:
            sides = np.union1d(sides, [atom - 0.5, atom + 0.5])
    others = np.setdiff1d([points.round() - 0.5, points.round() + 0.5], sides)
    points = np.union1d(sides, _spread(others, GRID_POINTS - len(sides)))
    # Spare points split the widest space. If none can be split, they extend each end in turn.
    while len(points) < GRID_POINTS:
        spaces, end = np.diff(points), points[0] - 1 if len(points) % 2 else points[-1] + 1
        points = np.union1d(
            points, [points[spaces.argmax()] + spaces.max() // 2 if spaces.max() > 1 else end]
        )
    return points


def _bracket(
    grid: Grid, output: int, values: np.ndarray, further: np.ndarray, repeats: int, resolution: float
) -> None:
    likely = _likeliest(values, repeats)
    atoms = likely[: _MOST_SIDES // 2]
    margins = _ATOM_ULPS * np.maximum(resolution * np.abs(atoms), float(np.finfo(np.float32).tiny))
    gaps = np.flatnonzero(_gaps(values))
    gaps = gaps[np.argsort(values[gaps] - values[gaps + 1])[:_MOST_GAPS]]
    lows, highs = np.append(atoms - margins, values[gaps]), np.append(atoms + margins, values[gaps + 1])
    points = np.setdiff1d([lows, highs], atoms)
    # Where atoms took most of the draws' quantiles, other values that were seen fill the grid.
    for candidates in (grid.points[:, output], np.append(values, further[np.isfinite(further)])):
        free = ~((candidates[:, None] >= lows) & (candidates[:, None] <= highs)).any(axis=1)
        points = np.union1d(
            points, _spread(np.setdiff1d(candidates[free], points), GRID_POINTS - len(points))
        )
    grid.points[:, output] = points = np.pad(points, (0, GRID_POINTS - len(points)), "edge")
    grid.atoms[np.searchsorted(points, atoms - margins), output] = atoms
    if len(atoms) < len(likely):
        distinct, counts = np.unique(values, return_counts=True)
        grid.lump[:, output] = counts[np.abs(distinct - points[:, None]).argmin(axis=1)] / len(values)
