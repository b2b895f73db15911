"""Finds the outputs that need care: constants, outputs that jump, and outputs that lie close to a bound."""

from typing import NamedTuple

import numpy as np

from ububu_dist.density.interface import LogDensity
from ububu_dist.mcmc.convergence import spread

_DRAWS, _NUDGE = 32, 1e-4
_DISTANCES = (5.0, 20.0, 100.0, 1000.0)  # in sds
_ROUNDING = 1e-12
# An output is near a bound if it usually lies within the share _NEAR of its range from the bound, and the log
# of that distance has an sd above _SKEWED. Rare large values then make its sd, as for a tiny probability.
_NEAR, _SKEWED, _SKEWED_DRAWS = 0.01, 1.0, 128
_CERTAIN = 1e-6  # a declared probability that is always this close to 0 or 1 is constant


class OutputKinds(NamedTuple):
    constant: np.ndarray  # the same at the draws and far beyond them, unlike a rare event
    stepped: bool  # whether any output takes only integer values, as an event or a count does
    bounds: np.ndarray  # [2, outputs]: the least and greatest values of those near a bound; NaN for the rest

    @property
    def near_bound(self) -> np.ndarray:
        return np.isfinite(self.bounds[0])


@np.errstate(all="ignore")
def classify_outputs(density: LogDensity, draws: np.ndarray) -> OutputKinds:
    points, centre = draws[:_DRAWS], draws.mean(axis=0)
    values = density.outputs(points)

    def differs(others: np.ndarray) -> np.ndarray:
        return (np.abs(others - values[0]) > _ROUNDING * np.maximum(np.abs(values[0]), 1)).any(axis=0)

    same = ~differs(values) & ~np.append(np.ones(density.reported_parameters, bool), density.events)
    if same.any():
        # A tiny output may still vary. Unlike rounding error, it then changes smoothly under a small move.
        moved = np.abs(density.outputs(points + _NUDGE * (points - centre)) - values)
        same &= ((moved > 0) & (moved < _NUDGE**0.5 * values.std(axis=0))).mean(axis=0) < 0.5
    for distance in _DISTANCES[: 2 if density.solves else None]:
        if same.any():
            far = density.outputs(centre + distance * np.vstack([points - centre, centre - points]))
            # Far from the posterior, a constant's intermediate values may overflow, so skip non-finite rows.
            same &= ~differs(far[np.isfinite(far).all(axis=1)])
    declared = density.probability_outputs()
    same |= declared & (np.minimum(values, 1 - values) < _CERTAIN).all(axis=0)
    repeats = (np.diff(np.sort(values, axis=0), axis=0) == 0).mean(axis=0) > 0.5
    stepped = bool((repeats & ~same & ~declared & (values == values.round()).all(axis=0)).any())
    bounds = np.where(same, np.nan, _near_bounds(density, draws))
    return OutputKinds(same, stepped, np.where(declared, [[0], [1]], bounds))


def _near_bounds(density: LogDensity, draws: np.ndarray) -> np.ndarray:
    """An output is bounded if its range stops growing as the parameters go far from the posterior."""
    bounds = np.full((2, density.output_count), np.nan)
    if density.solves or not density.derived_outputs:  # far out, a solver may stall
        return bounds
    centre, ranges = draws.mean(axis=0), []
    offsets = np.vstack([draws[:_DRAWS] - centre, centre - draws[:_DRAWS]])
    values = density.outputs(draws[: max(_DRAWS, min(_SKEWED_DRAWS, (1 << 21) // density.output_count))])
    lower, upper = values.min(axis=0), values.max(axis=0)
    for distance in _DISTANCES:
        far = density.outputs(centre + distance * offsets)
        lower, upper = np.fmin.reduce([lower, *far]), np.fmax.reduce([upper, *far])
        ranges.append(upper - lower)
    gaps = np.minimum(values - lower, upper - values)
    bounded = np.isfinite(ranges[-1]) & (ranges[-1] < (1 + _NEAR) * ranges[-2])
    near = np.quantile(gaps, 0.9, axis=0) < _NEAR * ranges[-1]
    return np.where(bounded & near & ~(spread(np.log(gaps)) < _SKEWED), [lower, upper], bounds)
