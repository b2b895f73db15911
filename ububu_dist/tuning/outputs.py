"""Outputs that need care: those that cannot vary, as a correlation matrix's diagonal, and those that jump."""

from typing import NamedTuple

import numpy as np

from ububu_dist.models.target import Target

_DRAWS, _NUDGE = 32, 1e-4
_DISTANCES = (5.0, 20.0, 100.0, 1000.0)  # in sds
_ROUNDING = 1e-12


class OutputKinds(NamedTuple):
    constant: np.ndarray  # the same at the draws and far beyond them, unlike a rare event
    stepped: bool  # some take whole numbers, as an event or a count does


@np.errstate(all="ignore")
def classify_outputs(target: Target, draws: np.ndarray) -> OutputKinds:
    host, points, centre = target.host, draws[:_DRAWS], draws.mean(axis=0)
    values = host.outputs(points)

    def differs(others: np.ndarray) -> np.ndarray:
        return (np.abs(others - values[0]) > _ROUNDING * np.maximum(np.abs(values[0]), 1)).any(axis=0)

    same = ~differs(values) & ~np.append(np.ones(target.reported_parameters, bool), target.events)
    if same.any():
        # An output may be tiny and yet real. Then, unlike rounding, it changes little for a little move.
        moved = np.abs(host.outputs(points + _NUDGE * (points - centre)) - values)
        same &= ((moved > 0) & (moved < _NUDGE**0.5 * values.std(axis=0))).mean(axis=0) < 0.5
    for distance in _DISTANCES[: 2 if target.solves else None]:
        if same.any():
            far = host.outputs(centre + distance * np.vstack([points - centre, centre - points]))
            # Out there a constant's own parts may overflow, and a normalisation fail.
            same &= ~differs(far[np.isfinite(far).all(axis=1)])
    repeats = (np.diff(np.sort(values, axis=0), axis=0) == 0).mean(axis=0) > 0.5
    return OutputKinds(same, bool((repeats & ~same & (values == values.round()).all(axis=0)).any()))
