"""The pilot for coupled chains in one map: the dtype, control variates, step size, lengths and trial."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ububu_dist.base.layout import name_some
from ububu_dist.base.memo import once
from ububu_dist.base.notices import Notice
from ububu_dist.job.options import Estimator, LadderSettings, Settings, unsized
from ububu_dist.transforms.fit import unsettled_notice
from ububu_dist.ububu.controls.selection import with_finer, with_linear
from ububu_dist.ububu.pilot import probes
from ububu_dist.ububu.pilot.allocation import Forecast
from ububu_dist.ububu.pilot.candidate import Candidate, Ready
from ububu_dist.ububu.pilot.context import Context
from ububu_dist.ububu.pilot.contraction import Contraction, measure_contraction
from ububu_dist.ububu.pilot.decay import check_decay, choose_quantiles, steepest_level_decay, variance_decay
from ububu_dist.ububu.pilot.grids import with_grid
from ububu_dist.ububu.pilot.precision import choose_dtype
from ububu_dist.ububu.pilot.stability import find_stable
from ububu_dist.ububu.pilot.trial import choose_step, too_slow_to_try
from ububu_dist.ububu.pilot.variances import Variances
from ububu_dist.ububu.worker.batch import BlowUp

_GRID_DRAWS = 256  # for the trial's grids, which only measure the quantiles' variance
_RESHAPE = "Tighten vague priors, rule out all but one mode, or reparameterise."


class CoupledProbes(NamedTuple):
    context: Context
    estimator: Estimator  # with its quantiles chosen
    rounding: np.ndarray
    contraction: Contraction


@dataclass
class Coupled(Candidate):
    finer: bool = False  # with the finer control variates too, if they gain enough
    measured: CoupledProbes | None = None  # reused from another candidate in the same map

    @once
    def probed(self) -> CoupledProbes:
        if self.measured is not None:
            return self.measured
        (_, model, estimator, _, kinds), context = self.pilot, self.opened()
        if model.minibatch and (context.cost.thinned_seconds or estimator.thinning):
            # Thinned outputs are computed between kicks, where only the surrogate's gradient is at hand.
            estimator = estimator.model_copy(update={"control_variates": False})
        estimator = estimator.model_copy(update={"quantiles": choose_quantiles(context, estimator)})
        context, rounding = choose_dtype(context.traced(bool(estimator.quantiles)), estimator.dtype)
        origin = np.zeros((1, model.dimension))
        context.prepare(probes.evaluate, origin, dtype=context.dtype, width=context.sizing.point_width)
        context = with_linear(context, estimator.control_variates, kinds.constant, self.finer)
        context = (self.finer and with_finer(context, estimator, self.fit.z)) or context
        stable = find_stable(context, estimator, self.fit.z, self.fit.gaussian)
        contraction = measure_contraction(context, estimator, stable).no_quicker_than(self.fit.mixing_time)
        if estimator.quantiles:
            context = with_grid(context, stable.draws[:_GRID_DRAWS], stretched=False)
        return CoupledProbes(context, estimator, rounding, contraction)

    @once
    def forecast(self) -> Forecast:
        context, estimator, rounding, contraction = self.probed()
        _, model, _, findings, kinds = self.pilot

        def forecast(ladder: LadderSettings, variances: Variances) -> Forecast:
            variances = variances.without(findings.tails.heavy, kinds.near_bound, model.layout)
            variances = variances._replace(rounding=rounding.max(), noise=ladder.gradient_noise)
            decay = variance_decay(context, ladder, variances, kinds.stepped)
            settings = unsized(ladder, estimator, context.geometry.kind, decay.level_decay(estimator))
            sizing = context.thinned(ladder.thinning).sizing
            return Forecast(settings, estimator, variances, decay, sizing, context.cost)

        return choose_step(context, estimator, contraction, forecast)

    def trusted(self) -> bool:
        if not super().trusted() or self.fault():
            return False
        return self.probed().contraction.brisk and not self.forecast().stalled

    @once
    def fault(self) -> str | None:
        estimator = self.pilot.estimator
        if estimator.step_size or estimator.method.laplace_base:  # the job explicitly asks for coupled chains
            return None
        if not self.fit.settled:
            return f"The warm-up's chains did not agree, so nothing could vouch for coupled ones. {_RESHAPE}"
        try:
            if not self.probed().contraction.met:
                return f"Chains that share their noise do not meet, as between modes. {_RESHAPE}"
            if too_slow_to_try(self.probed().context, estimator, self.probed().contraction):
                return "Chains that share their noise meet too slowly for a default run. Set minutes."
            variances = self.forecast().variances
        except BlowUp:
            return f"Chains blow up at every step size that was tried. {_RESHAPE}"
        if self.forecast().stalled:
            return f"Level variances do not fall, as between modes or in a funnel. {_RESHAPE}"
        if (warmup := self.warmup_estimates()) and (disputed := warmup.disputes(variances.estimates)).size:
            names = name_some(self.pilot.model.layout, disputed)
            return f"Coupled chains disagree with the warm-up's on {names}. Look for a jump or a wall."
        return None

    def doubts(self) -> tuple[Notice, ...]:
        if self.fit.doubts or self.probed().contraction.met:
            return self.fit.doubts
        return (unsettled_notice(self.pilot.model, self.fit.chains),)

    def refined(self) -> "Coupled":
        if (context := with_finer(self.probed().context, self.probed().estimator, self.fit.z)) is None:
            return self
        return replace(self, finer=True, measured=self.probed()._replace(context=context))

    def ready(self, settings: Settings) -> Ready:
        context, _, rounding, contraction = self.probed()
        context, variances = context.thinned(settings.thinning), self.forecast().variances
        if variances.draws is not None:
            draws = variances.draws if self.fit.z is None else np.vstack([variances.draws, self.fit.z])
            context = with_grid(context, draws)
        mean, square, shift = variances.coefficients
        readout = context.readout._replace(
            mean_coefficient=mean, square_coefficient=square, shift_coefficient=shift
        )
        roughness, decaying = context.roughness, (settings, contraction.time, self.forecast().decay)
        # The warm-up's warnings remain, unless this map is trusted or has warnings of its own.
        uncleared = () if self.trusted() or self.doubts() else self.pilot.findings.fit.doubts
        return Ready(
            context._replace(readout=readout),
            context.sizing,
            variances.estimates.sd,
            rounding,
            roughness.error,
            (*uncleared, *roughness.notices, *check_decay(*decaying)),
            steepest_level_decay(*decaying),
        )
