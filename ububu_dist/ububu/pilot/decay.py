"""How fast Var D_l falls with the level. Kinks in the density slow it, as do outputs with jumps."""

import math
from typing import NamedTuple

from ububu_dist.base.notices import Notice
from ububu_dist.job.options import (
    AUTO_QUANTILE_OUTPUTS,
    DEFAULT_QUANTILES,
    EXPANDED,
    QUANTILE_LEVEL_DECAY,
    Estimator,
    LadderSettings,
    Settings,
)
from ububu_dist.ububu.multilevel.diagnostics import decay_allowance, slow_decay_notice
from ububu_dist.ububu.pilot.context import Context
from ububu_dist.ububu.pilot.variances import Variances

_FIRST_ORDER = 4.0
_SLOWEST = 3.0  # the slowest fall that a run is planned for. A finite cost needs more than 2.
_OCCUPATION = 8.0  # linear interpolation misses the path, and so the time of a crossing, by O(h^1.5)
_ROOM = QUANTILE_LEVEL_DECAY / _OCCUPATION  # the first levels fall by less: slow crossings magnify errors


class Decay(NamedTuple):
    """The factors by which Var D_l falls per level, for the roughest output."""

    moments: float
    quantiles: float  # infinite in a run with none
    theory: float = math.inf  # for the moments, whatever the trial shows

    def level_decay(self, estimator: Estimator) -> float:
        """φ_N: the method's default or, if less, the geometric mean of its limits, 2 and the decay."""
        return estimator.level_decay or min(
            math.sqrt(2 * min(self.moments, self.quantiles)), estimator.method.level_decay
        )


def density_decay(context: Context, settings: LadderSettings | Estimator) -> float:
    """The factor by which Var D_l falls per level at the deepest levels, for smooth outputs."""
    method = EXPANDED if context.target.minibatch else settings.method
    # A step locates the crossing of a kink only to within its own length, so the error is of first order.
    return min(method.variance_decay, _FIRST_ORDER if context.roughness.kinked else math.inf)


def variance_decay(context: Context, settings: LadderSettings, measured: Variances, stepped: bool) -> Decay:
    """The theoretical decay, or the trial's if that is clearly less. `stepped`: some output has jumps."""
    decay = density_decay(context, settings)
    quantiles = _quantile_decay(context, decay, bool(settings.thinning)) if settings.quantiles else math.inf
    if stepped:
        # If observed at every step, a jump is located to within a step. If observed once a unit, two levels
        # disagree with a probability proportional to their distance, so the variance falls only as fast.
        every_step = settings.control_variates and not settings.thinning
        decay = min(decay, _FIRST_ORDER) if every_step else math.sqrt(decay)
    if settings.method.laplace_base:
        return Decay(decay, quantiles, decay)
    most = measured.fall * math.sqrt(decay_allowance(measured.blocks, measured.blocks))
    return Decay(min(decay, max(most, _SLOWEST)), quantiles, decay)


def _quantile_decay(context: Context, smooth: float, thinned: bool) -> float:
    """The decay for quantiles, given that for `smooth` outputs. Thinned outputs cannot be interpolated."""
    if thinned:
        return math.sqrt(smooth)
    grid = context.readout.grid
    # Linear interpolation cannot tell when, within a step, the path left an atom or crossed a gap.
    broken = grid is not None and grid.broken[~context.readout.constants].any()
    return min(smooth, _FIRST_ORDER if broken else _OCCUPATION)


def choose_quantiles(context: Context, estimator: Estimator, coupled: bool = True) -> list[float]:
    """The job's quantiles; or else the defaults, if they are cheap and their variance decays fast enough."""
    if estimator.quantiles is not None:
        return estimator.quantiles
    smooth = density_decay(context, estimator)
    decay = _quantile_decay(context, smooth, bool(estimator.thinning or context.cost.thinned_seconds))
    suited = decay >= _FIRST_ORDER and (decay == smooth or (estimator.level_decay or 0) <= _ROOM * decay)
    cheap = context.target.output_count <= AUTO_QUANTILE_OUTPUTS
    return list(DEFAULT_QUANTILES) if cheap and (suited or not coupled) else []


def check_decay(settings: Settings, contraction_time: float, decay: Decay) -> tuple[Notice, ...]:
    """Warn unless Var D_l falls faster than φ_N^-l, as finite variance needs. A job's keys can prevent it."""
    from_burn_in = 16 ** min(settings.burn_in_per_level * settings.step_size / contraction_time, 4)
    rates = {
        "per level for the roughest output": decay.moments,
        "per level for quantiles": decay.quantiles,
        "per level with this burn_in_per_level": from_burn_in,
    }
    where = min(rates, key=rates.__getitem__)
    if rates[where] > settings.level_decay:
        return ()
    return (slow_decay_notice(where, rates[where], settings.level_decay),)


def steepest_level_decay(settings: Settings, contraction_time: float, decay: Decay) -> float:
    """The greatest safe φ_N, which gives shallower tails. Cost × variance is least at √(2·decay)."""
    steeper = settings.changed(level_decay=max(math.sqrt(2 * decay.moments), settings.level_decay))
    # Near a boundary of the support, the pilot cannot tell how fast the variance falls.
    doubtful = settings.rebound or check_decay(steeper, contraction_time, decay)
    return (settings if doubtful else steeper).level_decay
