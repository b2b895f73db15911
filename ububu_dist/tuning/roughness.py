"""Outputs with jumps, such as indicators, whose level differences shrink more slowly."""

import math

import numpy as np

from ububu_dist.job import Settings
from ububu_dist.models.host import on_host
from ububu_dist.multilevel.diagnostics import decay_allowance
from ububu_dist.tuning.laboratory import Laboratory
from ububu_dist.tuning.variances import Variances

_MOST_POINTS = 32


def variance_decay(lab: Laboratory, settings: Settings, draws: np.ndarray, measured: Variances) -> float:
    """The factor by which Var D_l falls per level, for the roughest output."""
    smooth = settings.method.variance_decay
    if not lab.target.derived_outputs or not _has_jumps(lab, settings, draws, measured):
        return smooth
    # Observed at every step, a jump is timed to within a step. Observed once a unit, two levels
    # disagree as often as their distance, and so the variance falls only as that distance does.
    return min(smooth, 4.0) if settings.control_variates else math.sqrt(smooth)


def _has_jumps(lab: Laboratory, settings: Settings, draws: np.ndarray, measured: Variances) -> bool:
    derived = slice(-lab.target.derived_outputs, None)
    points = draws.reshape(-1, lab.target.dimension)[:_MOST_POINTS]
    with on_host():
        offsets = [np.asarray(lab.geometry.whitening.apply(point)) for point in points]
    values = np.sort([lab.target.host.derived(lab.geometry.centre + offset) for offset in offsets], axis=0)
    repeats = (np.diff(values, axis=0) == 0).mean(axis=0) > 0.5
    if (repeats & (lab.readout.jacobian_norm[derived] == 0) & (values == values.round()).all(axis=0)).any():
        return True
    _, coarse, fine = measured.relative[:, 0, derived]
    allowance = decay_allowance(measured.blocks, measured.blocks) * (1 + math.log10(len(fine)))
    return not settings.method.laplace_base and bool(((coarse * allowance < 7 * fine) & (fine > 1e-9)).any())
