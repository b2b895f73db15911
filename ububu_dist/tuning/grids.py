"""Placing each output's grid. Any grid leaves the distribution function unbiased at its points.

The inner points are quantiles of the pilot's draws, evenly spaced on the probit scale, so they follow any
skew or tail. The outer ones go beyond the draws, but never beyond a value that the output was seen to take.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from ububu_dist.job import GRID_POINTS
from ububu_dist.multilevel.records import Grid
from ububu_dist.tuning.laboratory import Laboratory

# The outermost point aims at this probit, so that it passes the 1% quantile even if the draws are far too
# narrow. Those before it take these powers of its stretch.
_FARTHEST, _STRETCH_POWERS = 5.6, np.array([0.25, 0.55, 1.0])
_INNER_POINTS = GRID_POINTS - 2 * len(_STRETCH_POWERS)
_INNER_REACH = 2.6  # probits. Beyond it a few draws would decide each point.
_STRETCHED_DRAWS = 128  # besides those where an output is at its least or most
_TAIL_POWERS = (1.0, 4.0)  # of the probit, by which an output may grow beyond the draws
_LEAST_ATOM, _LEAST_REPEATS = 0.01, 3  # a value in this share of the draws has a probability of its own
_LEAST_WHOLE_ATOM = 0.05  # rarer whole numbers are found well enough by rounding
_ATOM_POINTS = GRID_POINTS - 8  # which leaves some for the rest of the distribution
_ATOM_ULPS = 16  # two programs may round one value differently
_WHOLE_BELOW = 2.0**22  # float32 still has halves


def with_grid(lab: Laboratory, z: np.ndarray, stretched: bool = True) -> Laboratory:
    """From rows of draws. Without `stretched` it is quick, and its outer points may leave the support."""
    values = _outputs(lab, z)
    reach = ndtri(len(z) / (len(z) + 1))
    stretches = (_FARTHEST / reach) ** _STRETCH_POWERS
    limits = np.array([-np.inf, np.inf])[:, None, None]
    if stretched:
        ends = np.ma.masked_invalid(values)
        rows = np.union1d(np.arange(min(len(z), _STRETCHED_DRAWS)), [ends.argmin(0), ends.argmax(0)])
        limits = _limits(lab, z.mean(axis=0), z[rows] - z.mean(axis=0), stretches)
    grid = place_grid(values, stretches, limits, float(np.finfo(lab.dtype).eps))
    return lab._replace(readout=lab.readout._replace(grid=grid))


def place_grid(values: np.ndarray, stretches: np.ndarray, limits: np.ndarray, resolution: float) -> Grid:
    """`limits` are the least and most of each output's values at each stretch, [2, stretches, outputs]."""
    middle = np.ma.median(np.ma.masked_invalid(values), axis=0).filled(0)
    values = np.sort(np.where(np.isfinite(values), values, middle), axis=0)
    reach = ndtri(len(values) / (len(values) + 1))
    inner = np.quantile(values, ndtr(np.linspace(-1, 1, _INNER_POINTS) * min(reach, _INNER_REACH)), axis=0)
    shoulders = np.quantile(values, ndtr([-1, 1]), axis=0)
    outer = []
    for way, edge, farthest, shoulder, limit in zip(
        (-1, 1), inner[[0, -1]], values[[0, -1]], shoulders, limits, strict=True
    ):
        with np.errstate(all="ignore"):
            power = np.log((edge - middle) / (shoulder - middle)) / np.log(min(reach, _INNER_REACH))
        growth = stretches[:, None] ** np.clip(np.nan_to_num(power), *_TAIL_POWERS)
        beyond = np.minimum(way * (middle + (edge - middle) * growth), np.fmax(way * limit, way * farthest))
        outer.append(way * beyond)
    grid = Grid.smooth(np.sort(np.concatenate([inner, *outer]), axis=0))
    repeats = max(round(_LEAST_ATOM * len(values)), _LEAST_REPEATS) - 1
    whole = ((values == values.round()) & (np.abs(values) < _WHOLE_BELOW)).all(axis=0)
    discrete = whole | (values[repeats:] == values[:-repeats]).any(axis=0)
    grid.points[:, ~discrete] = _evened(grid.points[:, ~discrete])
    for output in np.flatnonzero(discrete).tolist():
        _allow_for_atoms(grid, output, values[:, output], repeats, whole[output], resolution)
    return grid


def _evened(points: np.ndarray) -> np.ndarray:
    """Each point moves between its neighbours, so that its gaps differ as those about them do.

    Chance puts some of the draws' quantiles close together, and the slope between those would be noisy.
    """
    points = points.copy()
    for at in [*range(1, len(points) - 1, 2), *range(2, len(points) - 1, 2)]:
        near = points[np.clip(at, 2, len(points) - 3) + np.array([-2, 0, 2])]
        with np.errstate(all="ignore"):
            share = 1 / (1 + np.sqrt((near[2] - near[1]) / (near[1] - near[0])))
        moved = points[at - 1] + share * (points[at + 1] - points[at - 1])
        points[at] = np.where(np.isnan(moved), points[at], moved)
    return np.sort(points, axis=0)  # against rounding


def _allow_for_atoms(
    grid: Grid, output: int, values: np.ndarray, repeats: int, whole: bool, resolution: float
) -> None:
    """Put a point on either side of each of the likeliest values, in place of some of the others."""
    distinct, counts = np.unique(values, return_counts=True)
    least = max(repeats, whole * _LEAST_WHOLE_ATOM * len(values))
    brackets: dict[float, tuple[float, float]] = {}
    for at in np.argsort(-counts, kind="stable")[: (counts > least).sum()]:
        atom = distinct[at]
        margin = 0.5 if whole else _ATOM_ULPS * max(resolution * abs(atom), float(np.finfo(np.float32).tiny))
        if len({side for pair in brackets.values() for side in pair}) + 2 > _ATOM_POINTS:
            break
        brackets[atom] = atom - margin, atom + margin
    sides = np.unique(list(brackets.values()))
    others = grid.points[:, output]
    others = np.concatenate([others.round() - 0.5, others.round() + 0.5]) if whole else others
    for low, high in brackets.values():
        others = others[(others < low) | (others > high)]
    others = np.unique(others)
    kept = np.linspace(0, len(others) - 1, min(len(others), GRID_POINTS - len(sides))).round().astype(int)
    points = np.union1d(sides, others[kept])
    while len(points) < GRID_POINTS:
        points = _with_another_half(points) if whole else np.append(points, points[-1])
    grid.points[:, output], grid.whole[output] = points, whole
    if whole:
        return
    for atom, (low, _) in brackets.items():
        grid.atoms[np.searchsorted(points, low), output] = atom
    if len(brackets) < (counts > repeats).sum():
        grid.lump[:, output] = counts[np.abs(distinct - points[:, None]).argmin(axis=1)] / len(values)


def _with_another_half(points: np.ndarray) -> np.ndarray:
    """In the widest gap or, once there is none, at each end in turn, for values that the pilot missed."""
    gaps = np.diff(points)
    if gaps.max() > 1:
        return np.union1d(points, [points[gaps.argmax()] + gaps.max() // 2])
    return np.union1d(points, [points[0] - 1 if len(points) % 2 else points[-1] + 1])


def _limits(lab: Laboratory, centre: np.ndarray, offsets: np.ndarray, stretches: np.ndarray) -> np.ndarray:
    """With the draws moved away from their mean; and towards it, where a distance has its least values."""
    limits = []
    for stretch in stretches:
        values = _outputs(lab, centre + np.concatenate([stretch * offsets, offsets / stretch**2]))
        limits.append([np.fmin.reduce(values), np.fmax.reduce(values)])
    return np.array(limits).swapaxes(0, 1)


def _outputs(lab: Laboratory, z: np.ndarray) -> np.ndarray:
    """NaN where an output is not finite, or the point is outside the support."""
    parameters = (
        lab.locate(z) if lab.target.reports_parameters else z[:, :0]
    )  # in float64, whatever the dtype
    derived = lab.outputs(z)[:, parameters.shape[1] :] if lab.target.derived_outputs else z[:, :0]
    values = np.hstack([parameters, derived])
    if lab.roughness.walled:
        values[~np.isfinite(lab.evaluate(z)[0])] = np.nan
    return np.where(np.isfinite(values), values, np.nan)
