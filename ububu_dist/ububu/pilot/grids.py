"""Placing each output's grid. Any grid leaves the distribution function unbiased at its points.

The inner points are quantiles of the pilot's draws, evenly spaced on the probit scale, so they follow any
skew or tail. The outer ones go beyond the draws, but never beyond a value that the output was seen to take.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from ububu_dist.job.options import GRID_POINTS
from ububu_dist.ububu.multilevel.records import Grid
from ububu_dist.ububu.pilot.breaks import allow_for_breaks
from ububu_dist.ububu.pilot.context import Context

# The outermost point aims at this probit, so that it passes the 1% quantile even if the draws are far too
# narrow. The outer points stretch the draws by these powers of the factor that the outermost needs.
_FARTHEST, _STRETCH_POWERS = 5.6, np.array([0.25, 0.55, 1.0])
_INNER_POINTS = GRID_POINTS - 2 * len(_STRETCH_POWERS)
_INNER_REACH = 2.6  # probits. Beyond it a few draws would decide each point.
_STRETCHED_DRAWS = 128  # the draws that are stretched, besides those at which an output is least or greatest
_STRETCHED_VALUES = 1 << 21  # the most stretched draws × outputs
_TAIL_POWERS = (1.0, 4.0)  # of the probit, by which an output may grow beyond the draws


def with_grid(context: Context, z: np.ndarray, stretched: bool = True) -> Context:
    """Add a grid, placed from the draws `z`. Without `stretched` it is quick, and stays within the draws."""
    z = z[np.sort(np.unique(z[:, 0], return_index=True)[1])]  # rejected HMC moves would look like atoms
    parameters = context.locate(z) if context.target.reports_parameters else z[:, :0]  # always in float64
    values = _outputs(context, z, parameters)
    stretches = (_FARTHEST / _reach(len(z))) ** _STRETCH_POWERS
    further = np.zeros((len(stretches), 0, context.target.output_count))
    if stretched:
        ends = np.ma.masked_invalid(values)
        rows = np.union1d(np.arange(min(len(z), _STRETCHED_DRAWS)), [ends.argmin(0), ends.argmax(0)])
        rows = rows[: max(_STRETCHED_VALUES // context.target.output_count, _STRETCHED_DRAWS)]

        def moved(draws: np.ndarray, stretch: float) -> np.ndarray:
            """Move draws away from their mean, and also towards it, where a norm has its least values."""
            offsets = draws[rows] - draws.mean(axis=0)
            return draws.mean(axis=0) + np.concatenate([stretch * offsets, offsets / stretch**2])

        further = np.array([_outputs(context, moved(z, each), moved(parameters, each)) for each in stretches])
    grid = place_grid(values, stretches, further, float(np.finfo(context.dtype).eps))
    grid.points[:, context.target.outputs_with_quantiles() :] = np.nan
    return context._replace(readout=context.readout._replace(grid=grid))


def place_grid(values: np.ndarray, stretches: np.ndarray, further: np.ndarray, resolution: float) -> Grid:
    """Place a grid from `values`, [draws, outputs], and `further`, [stretches, stretched draws, outputs]."""
    middle = np.ma.median(np.ma.masked_invalid(values), axis=0).filled(0)
    values = np.sort(np.where(np.isfinite(values), values, middle), axis=0)
    reach = min(_reach(len(values)), _INNER_REACH)
    inner = np.quantile(values, ndtr(np.linspace(-reach, reach, _INNER_POINTS)), axis=0)
    shoulders = np.quantile(values, ndtr([-1, 1]), axis=0)
    outer, ends = [], []
    for way, edge, farthest, shoulder in zip(
        (-1, 1), inner[[0, -1]], values[[0, -1]], shoulders, strict=True
    ):
        with np.errstate(all="ignore"):
            power = np.log((edge - middle) / (shoulder - middle)) / np.log(reach)
        growth = stretches[:, None] ** np.clip(np.nan_to_num(power), *_TAIL_POWERS)
        seen = np.fmax(np.fmax.reduce(way * further, axis=1, initial=-np.inf), way * farthest)
        outer.append(way * np.minimum(way * (middle + (edge - middle) * growth), seen))
        ends.append(way * np.maximum(way * outer[-1][-1], seen[-2]))
    grid = Grid.smooth(np.sort(np.concatenate([inner, *outer]), axis=0))
    allow_for_breaks(grid, values, np.concatenate(further), resolution)
    grid.points[:, ~grid.discrete] = _evened(grid.points[:, ~grid.discrete])
    # Extend the end points to values seen at stretched draws: an output may jump just beyond the draws.
    grid.points[[[0], [-1]], ~grid.discrete] = np.array(ends)[:, ~grid.discrete]
    return grid


def _reach(draws: int) -> float:
    """The typical probit of the greatest of `draws` values."""
    return float(ndtri(max(draws, 2) / (max(draws, 2) + 1)))


def _evened(points: np.ndarray) -> np.ndarray:
    """Move each point between its neighbours, so that the spacing changes smoothly along the grid.

    By chance some quantiles of the draws lie close together, and the slope between them would be noisy.
    """
    points = points.copy()
    for at in [*range(1, len(points) - 1, 2), *range(2, len(points) - 1, 2)]:
        near = points[np.clip(at, 2, len(points) - 3) + np.array([-2, 0, 2])]
        with np.errstate(all="ignore"):
            share = 1 / (1 + np.sqrt((near[2] - near[1]) / (near[1] - near[0])))
        moved = points[at - 1] + share * (points[at + 1] - points[at - 1])
        points[at] = np.where(np.isnan(moved), points[at], moved)
    return np.sort(points, axis=0)  # rounding may have changed the order


def _outputs(context: Context, z: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """The outputs at rows of z. NaN where an output is not finite, or the point is outside the support."""
    derived = context.outputs(z, averaged=False) if context.target.derived_outputs else parameters
    values = np.hstack([parameters, derived[:, parameters.shape[1] :]])
    if context.roughness.walled:
        values[~np.isfinite(context.evaluate(z)[0])] = np.nan
    return np.where(np.isfinite(values), values, np.nan)
