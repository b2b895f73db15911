"""How fast Var D_l falls with the level. Kinks in the density slow it, as do outputs with jumps."""

import math
from typing import NamedTuple

import numpy as np

from ububu_dist.job.options import (
    AUTO_QUANTILE_OUTPUTS,
    DEFAULT_QUANTILES,
    QUANTILE_LEVEL_DECAY,
    Estimator,
    LadderSettings,
    Settings,
)
from ububu_dist.multilevel.diagnostics import decay_allowance, decay_ratio, slow_decay_notice
from ububu_dist.multilevel.records import Notice
from ububu_dist.tuning.contraction import Contraction
from ububu_dist.tuning.exploration import Exploration
from ububu_dist.tuning.laboratory import Laboratory
from ububu_dist.tuning.variances import Variances

_MOST_POINTS = 32
_FIRST_ORDER, _SLOWEST_AT_KINKS = 4.0, 3.0
_OCCUPATION = 8.0  # a straight line misses the path by h^1.5, and so a crossing's time
_ROOM = QUANTILE_LEVEL_DECAY / _OCCUPATION  # the first levels fall by less: slow crossings magnify a miss


class Decay(NamedTuple):
    """The factors by which Var D_l falls per level, for the roughest output."""

    moments: float
    quantiles: float  # infinite in a run with none


def density_decay(lab: Laboratory, settings: LadderSettings | Estimator) -> float:
    """The factor by which Var D_l falls per level at the deepest levels, for smooth outputs."""
    # A step times the crossing of a kink only to within its own length, so the error is of first order.
    return min(settings.method.variance_decay, _FIRST_ORDER if lab.roughness.kinked else math.inf)


def variance_decay(
    lab: Laboratory, settings: LadderSettings, found: Exploration, measured: Variances
) -> Decay:
    smooth = density_decay(lab, settings)
    if lab.roughness.kinked and not settings.method.laplace_base:
        # Chains that straddle a kink are kicked apart, which can slow the first levels' fall further.
        _, coarse, fine = measured.pooled
        allowance = math.sqrt(decay_allowance(measured.blocks, measured.blocks))
        smooth = float(np.clip(allowance * coarse / max(fine, 1e-300), _SLOWEST_AT_KINKS, smooth))
    quantiles = _quantile_decay(lab, smooth, bool(settings.thinning)) if settings.quantiles else math.inf
    if not lab.target.derived_outputs or not _has_jumps(lab, settings, found, measured):
        return Decay(smooth, quantiles)
    # Observed at every step, a jump is timed to within a step. Observed once a unit, two levels
    # disagree as often as their distance, and so the variance falls only as that distance does.
    every_step = settings.control_variates and not settings.thinning
    return Decay(min(smooth, _FIRST_ORDER) if every_step else math.sqrt(smooth), quantiles)


def _quantile_decay(lab: Laboratory, smooth: float, thinned: bool) -> float:
    """Given that of smooth outputs. Thinned ones have no path, and are only counted above each point."""
    if thinned:
        return math.sqrt(smooth)
    grid = lab.readout.grid
    # A line leaves an atom, or enters a gap, at once, wherever in the step the path does.
    broken = grid is not None and grid.broken[~lab.readout.constants].any()
    return min(smooth, _FIRST_ORDER if broken else _OCCUPATION)


def choose_quantiles(lab: Laboratory, estimator: Estimator) -> list[float]:
    """Unless the job says, the usual ones, where they are cheap and leave φ_N room."""
    if estimator.quantiles is not None:
        return estimator.quantiles
    smooth, thinned = density_decay(lab, estimator), bool(estimator.thinning or lab.cost.thinned_seconds)
    decay = _quantile_decay(lab, smooth, thinned)
    suited = decay >= _FIRST_ORDER and (decay == smooth or (estimator.level_decay or 0) <= _ROOM * decay)
    return list(DEFAULT_QUANTILES) if suited and lab.target.outputs <= AUTO_QUANTILE_OUTPUTS else []


def _has_jumps(lab: Laboratory, settings: LadderSettings, found: Exploration, measured: Variances) -> bool:
    derived = slice(-lab.target.derived_outputs, None)
    values = np.sort(lab.derived(found.points(_MOST_POINTS)), axis=0)
    repeats = (np.diff(values, axis=0) == 0).mean(axis=0) > 0.5
    if (
        repeats
        & ~lab.readout.constants[derived]
        & (lab.readout.jacobian_norm[derived] == 0)
        & (values == values.round()).all(axis=0)
    ).any():
        return True
    _, coarse, fine = measured.relative[:, 0, derived]
    allowance = decay_allowance(measured.blocks, measured.blocks) * (1 + math.log10(len(fine)))
    return not settings.method.laplace_base and bool(((coarse * allowance < 7 * fine) & (fine > 1e-9)).any())


def check_decay(
    settings: Settings, contraction: Contraction, variances: Variances, decay: Decay, kinked: bool
) -> tuple[Notice, ...]:
    """Finite variance needs Var D_l to fall faster than φ_N^-l. Four things can each prevent that."""
    from_burn_in = 16 ** min(settings.burn_in_per_level * settings.step_size / contraction.time, 4)
    rates = {
        "per level for outputs with jumps": decay.moments,
        "per level for quantiles": decay.quantiles,
        "per level with this burn_in_per_level": from_burn_in,
    }
    # A kink or an edge makes differences rare and large, and the pilot has too few to judge by.
    if not (settings.method.laplace_base or kinked or settings.rebound):
        _, coarse, fine = variances.relative[:, 0]
        measured = decay_ratio(coarse, fine, np.full(len(fine), 1e-5))
        if measured * decay_allowance(variances.blocks, variances.blocks) < settings.level_decay:
            rates["between the pilot's first two level differences"] = measured
    where = min(rates, key=rates.__getitem__)
    if rates[where] > settings.level_decay:
        return ()
    return (slow_decay_notice(where, rates[where], settings.level_decay),)


def steepest_level_decay(
    settings: Settings, contraction: Contraction, variances: Variances, decay: Decay, kinked: bool
) -> float:
    """The φ_N that a run may rise to, for shallower tails. At √(2·decay) its cost × variance is least."""
    steeper = settings.changed(level_decay=max(math.sqrt(2 * decay.moments), settings.level_decay))
    # Near an edge, the pilot cannot tell how fast the variance falls.
    doubtful = settings.rebound or check_decay(steeper, contraction, variances, decay, kinked)
    return (settings if doubtful else steeper).level_decay
