"""The pilot of one map, top to bottom. Its chains are never reused."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ububu_dist.geometry.exploration import Findings
from ububu_dist.geometry.fit import Fit
from ububu_dist.job.options import Estimator, LadderSettings, Settings, default_richardson
from ububu_dist.models.target import Target
from ububu_dist.multilevel.diagnostics import not_mixing_notice
from ububu_dist.multilevel.records import Notice
from ububu_dist.tuning import probes
from ububu_dist.tuning.allocation import DEFAULT_REPLICATES, FEWEST_CHAINS, Forecast
from ububu_dist.tuning.context import Context
from ububu_dist.tuning.contraction import Contraction, measure_contraction
from ububu_dist.tuning.controls.readout import with_finer, with_linear
from ububu_dist.tuning.decay import choose_quantiles, variance_decay
from ububu_dist.tuning.grids import with_grid
from ububu_dist.tuning.outputs import OutputKinds
from ububu_dist.tuning.precision import choose_dtype
from ububu_dist.tuning.stability import find_stable
from ububu_dist.tuning.trial import choose_step
from ububu_dist.tuning.variances import Variances
from ububu_dist.tuning.workers import PilotWorkers

_DIVERGED = 0.01  # of the warm-up's trajectories. With more, some region is too narrow for this map.
_USUAL_ESS = 1e5  # that a cheap model's default run reaches
_GRID_DRAWS = 256  # for the trial's grids, which only measure the quantiles' variance


class Pilot(NamedTuple):
    workers: PilotWorkers
    model: Target
    estimator: Estimator
    findings: Findings
    kinds: OutputKinds

    def probe(self, fit: Fit, finer: bool) -> "Probed":
        """With the `finer` control variates too, if they gain enough."""
        context = Context.open(self.workers, self.model, fit.geometry, self.findings.roughness)
        estimator = self.estimator.model_copy(update={"quantiles": choose_quantiles(context, self.estimator)})
        context, rounding = choose_dtype(context.traced(bool(estimator.quantiles)), estimator.dtype)
        origin = np.zeros((1, self.model.dimension))
        context.prepare(probes.evaluate, origin, dtype=context.dtype, width=context.sizing.point_width)
        context = with_linear(context, estimator.control_variates, self.kinds.constant, finer)
        context = (finer and with_finer(context, estimator)) or context
        stable = find_stable(context, estimator, fit.z)
        contraction = measure_contraction(context, estimator, stable)
        if estimator.quantiles:
            context = with_grid(context, stable.draws[:_GRID_DRAWS], stretched=False)
        return Probed(context, estimator, rounding, contraction)


class Probed(NamedTuple):
    context: Context
    estimator: Estimator  # with its quantiles chosen
    rounding: np.ndarray  # each output's error from the dtype, in posterior sds
    contraction: Contraction


@dataclass
class Candidate:
    """A map and its control variates. Each measurement is made only once the choice turns on it."""

    pilot: Pilot
    fit: Fit
    finer: bool = False

    @cached_property
    def probed(self) -> Probed:
        return self.pilot.probe(self.fit, self.finer)

    @property
    def doubts(self) -> tuple[Notice, ...]:
        return self.fit.doubts or (() if self.probed.contraction.met else (not_mixing_notice(),))

    @property
    def trusted(self) -> bool:
        diverged = self.fit.diverged > _DIVERGED and not self.pilot.findings.roughness.walled
        # What a neck hides becomes a floor on the errors, which must be well below those that are wanted.
        floored = self.fit.hidden**2 * max(self.pilot.estimator.target_ess or 0, _USUAL_ESS) > 1
        if diverged or floored or self.doubts:
            return False
        return self.probed.contraction.brisk and not self.forecast.stalled

    def refined(self) -> "Candidate":
        """With the finer control variates."""
        if (context := with_finer(self.probed.context, self.probed.estimator)) is None:
            return self
        refined = replace(self, finer=True)
        refined.probed = self.probed._replace(context=context)
        return refined

    @cached_property
    def forecast(self) -> Forecast:
        (context, estimator, _, contraction), (_, model, _, findings, kinds) = self.probed, self.pilot

        def forecast(ladder: LadderSettings, variances: Variances) -> Forecast:
            variances = variances.without(findings.tails.heavy, model.layout)
            decay = variance_decay(context, ladder, variances, kinds.stepped)
            level_decay, richardson = decay.level_decay(estimator), estimator.richardson
            settings = Settings(
                **ladder.model_dump(),
                **estimator.model_dump(include={"target_ess", "minutes", "max_level"}),
                precondition=context.geometry.kind,
                chains=FEWEST_CHAINS,
                replicates=DEFAULT_REPLICATES,
                level_fraction=1.0,
                level_decay=level_decay,
                richardson=default_richardson(ladder.method, level_decay)
                if richardson is None
                else richardson,
            )
            sizing = context.thinned(ladder.thinning).sizing
            return Forecast(settings, estimator, variances, decay, sizing, context.cost.batch_seconds)

        return choose_step(context, estimator, contraction, forecast)
