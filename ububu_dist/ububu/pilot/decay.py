"""How fast Var D_l falls with the level. Kinks in the density slow it, as do outputs with jumps."""

import math
from typing import NamedTuple

from ububu_dist.base.notices import Notice
from ububu_dist.job.options import (
    AUTO_QUANTILE_OUTPUTS,
    DEFAULT_QUANTILES,
    QUANTILE_LEVEL_DECAY,
    Estimator,
    LadderSettings,
    Settings,
)
from ububu_dist.ububu.multilevel.diagnostics import decay_allowance, slow_decay_notice
from ububu_dist.ububu.pilot.context import Context
from ububu_dist.ububu.pilot.variances import Variances

_FIRST_ORDER = 4.0
_SLOWEST = 3.0  # that a run is planned for. The cost is finite only from 2.
_OCCUPATION = 8.0  # a straight line misses the path by h^1.5, and so a crossing's time
_ROOM = QUANTILE_LEVEL_DECAY / _OCCUPATION  # the first levels fall by less: slow crossings magnify a miss


class Decay(NamedTuple):
    """The factors by which Var D_l falls per level, for the roughest output."""

    moments: float
    quantiles: float  # infinite in a run with none
    theory: float = math.inf  # for the moments, whatever the trial shows

    def level_decay(self, estimator: Estimator) -> float:
        """φ_N: the method's, or midway between finite cost and finite variance if that is less."""
        return estimator.level_decay or min(
            math.sqrt(2 * min(self.moments, self.quantiles)), estimator.method.level_decay
        )


def density_decay(context: Context, settings: LadderSettings | Estimator) -> float:
    """The factor by which Var D_l falls per level at the deepest levels, for smooth outputs."""
    # A step times the crossing of a kink only to within its own length, so the error is of first order.
    return min(settings.method.variance_decay, _FIRST_ORDER if context.roughness.kinked else math.inf)


def variance_decay(context: Context, settings: LadderSettings, measured: Variances, stepped: bool) -> Decay:
    """What theory gives, or what the trial shows if that is clearly less. `stepped` outputs have jumps."""
    decay = density_decay(context, settings)
    quantiles = _quantile_decay(context, decay, bool(settings.thinning)) if settings.quantiles else math.inf
    if stepped:
        # Observed at every step, a jump is timed to within a step. Observed once a unit, two levels
        # disagree as often as their distance, and so the variance falls only as that distance does.
        every_step = settings.control_variates and not settings.thinning
        decay = min(decay, _FIRST_ORDER) if every_step else math.sqrt(decay)
    if settings.method.laplace_base:
        return Decay(decay, quantiles, decay)
    most = measured.fall * math.sqrt(decay_allowance(measured.blocks, measured.blocks))
    return Decay(min(decay, max(most, _SLOWEST)), quantiles, decay)


def _quantile_decay(context: Context, smooth: float, thinned: bool) -> float:
    """Given that of smooth outputs. Thinned ones have no path, and are only counted above each point."""
    if thinned:
        return math.sqrt(smooth)
    grid = context.readout.grid
    # A line leaves an atom, or enters a gap, at once, wherever in the step the path does.
    broken = grid is not None and grid.broken[~context.readout.constants].any()
    return min(smooth, _FIRST_ORDER if broken else _OCCUPATION)


def choose_quantiles(context: Context, estimator: Estimator, coupled: bool = True) -> list[float]:
    """Unless the job says, the usual ones, where they are cheap and leave φ_N room."""
    if estimator.quantiles is not None:
        return estimator.quantiles
    smooth = density_decay(context, estimator)
    decay = _quantile_decay(context, smooth, bool(estimator.thinning or context.cost.thinned_seconds))
    suited = decay >= _FIRST_ORDER and (decay == smooth or (estimator.level_decay or 0) <= _ROOM * decay)
    return (
        list(DEFAULT_QUANTILES)
        if (suited or not coupled) and context.target.output_count <= AUTO_QUANTILE_OUTPUTS
        else []
    )


def check_decay(settings: Settings, contraction_time: float, decay: Decay) -> tuple[Notice, ...]:
    """Finite variance needs Var D_l to fall faster than φ_N^-l, which a job's own keys can prevent."""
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
    """The φ_N that a run may rise to, for shallower tails. At √(2·decay) its cost × variance is least."""
    steeper = settings.changed(level_decay=max(math.sqrt(2 * decay.moments), settings.level_decay))
    # Near an edge, the pilot cannot tell how fast the variance falls.
    doubtful = settings.rebound or check_decay(steeper, contraction_time, decay)
    return (settings if doubtful else steeper).level_decay
