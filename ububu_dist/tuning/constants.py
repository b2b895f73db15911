"""Telling an output that cannot vary, such as a correlation matrix's diagonal, from a rare event."""

import numpy as np

from ububu_dist.tuning.exploration import Exploration

_DRAWS, _NUDGE = 8, 1e-4
_DISTANCES = (5.0, 20.0, 100.0, 1000.0)  # in sds
_DIRECTIONS = 16  # at each, and their opposites
_ROUNDING = {"float64": 1e-12, "float32": 1e-5}


def find_constants(found: Exploration) -> np.ndarray | None:
    """1 for each output that is the same at the draws and far beyond them; None if there are none."""
    lab, first = found.lab, found.lab.target.reported_parameters
    centre = lab.readout.centre[first:]

    def differs(values: np.ndarray) -> np.ndarray:
        return np.abs(values - centre) > _ROUNDING[lab.dtype] * np.maximum(np.abs(centre), 1)

    points = found.points(_DRAWS)
    values = lab.derived(points)
    same = ~differs(values).any(axis=0) & ~lab.target.events
    if same.any():
        # An output may be tiny and yet real. Then, unlike rounding, it changes little for a little move.
        moved = np.abs(lab.derived(points * (1 + _NUDGE)) - values)
        same &= ((moved > 0) & (moved < _NUDGE**0.5 * np.abs(values - centre))).mean(axis=0) < 0.5
    random = np.random.default_rng(0)
    for distance in _DISTANCES[: 2 if lab.target.solves else None]:
        if same.any():
            z = distance * random.standard_normal((_DIRECTIONS, lab.target.dimension))
            far = lab.derived(np.vstack([z, -z]))
            # Out there a constant's own parts may overflow, and a normalisation fail.
            same &= ~differs(far[np.isfinite(far).all(axis=1)]).any(axis=0)
    return np.concatenate([np.zeros(first), same]) if same.any() else None
