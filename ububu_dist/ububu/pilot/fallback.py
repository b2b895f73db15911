"""The pilot of Metropolised chains, which give the answer where coupled ones cannot."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ububu_dist.base.memo import once
from ububu_dist.base.notices import Notice
from ububu_dist.job.options import (
    DEFAULT_ESS,
    DEFAULT_REPLICATES,
    FEWEST_REPLICATES,
    Estimator,
    LadderSettings,
    Settings,
    unsized,
)
from ububu_dist.mcmc.adaptation import HALVINGS, MOST_STEPS
from ububu_dist.mcmc.convergence import effective_size
from ububu_dist.mcmc.hmc import Tuning
from ububu_dist.ububu.controls.selection import with_linear
from ububu_dist.ububu.multilevel.metropolised import metropolised_settings
from ububu_dist.ububu.multilevel.sizing import Sizing
from ububu_dist.ububu.pilot import probes
from ububu_dist.ububu.pilot.candidate import Candidate, Ready
from ububu_dist.ububu.pilot.context import Context
from ububu_dist.ububu.pilot.decay import choose_quantiles
from ububu_dist.ububu.pilot.grids import with_grid
from ububu_dist.ububu.worker import hmc

_CHAINS = (8, 32)  # of a trial. A run has at least the second, which give an error to an eighth.
_MARKS = 32  # draws of each chain, that measure its autocorrelation
_SECONDS = 1.5  # for that measurement, once it has a first answer
_SEEN, _BURN_IN, _SAMPLES = 10, 5, 100  # in autocorrelation times: to measure one; and R-hat is then 1.005
_MARGIN = 2.0  # on the ESS that is wanted, since both its forecast and its estimate are noisy
_GRID_DRAWS = 2048


class ChainForecast(NamedTuple):
    settings: Settings  # all but their size
    estimator: Estimator
    trajectory_seconds: float  # of one chain in a full batch
    autocorrelation: float  # the integrated time, in trajectories
    kurtosis: float  # the greatest of any output

    def needed_seconds(self) -> float:
        draws = _MARGIN * (self.estimator.target_ess or DEFAULT_ESS) * max((self.kurtosis - 1) / 2, 1)
        return draws * self.autocorrelation * self.trajectory_seconds

    def seconds(self, settings: Settings) -> float:
        return settings.chains * settings.replicates * settings.steps(0, 1) * self.trajectory_seconds

    def sized(self, least: float = 0, most: float = math.inf) -> Settings:
        estimator, settings = self.estimator, self.settings
        total = min(max(self.needed_seconds(), least), most) / self.trajectory_seconds
        fewest = max(_MARKS, settings.thinning or 1, settings.keep_draws)
        samples = estimator.samples or math.ceil(
            max(min(_SAMPLES * self.autocorrelation, total / _CHAINS[1]), fewest)
        )
        burn_in = math.ceil(min(_BURN_IN * self.autocorrelation, total / _CHAINS[1] + _MARKS))
        count = max(total / samples, _CHAINS[1])
        chains = estimator.chains or 1 << int(math.log2(count / DEFAULT_REPLICATES))
        replicates = max(round(count / chains), FEWEST_REPLICATES)
        if estimator.chains and estimator.target_ess is None:
            replicates = DEFAULT_REPLICATES
        return settings.changed(
            samples=samples,
            burn_in=burn_in if estimator.burn_in is None else estimator.burn_in,
            chains=chains,
            replicates=estimator.replicates or replicates,
        )


class FallbackProbes(NamedTuple):
    context: Context
    forecast: ChainForecast
    draws: np.ndarray  # rows of z
    settled: bool  # the trial was long beside the chains' memory


@dataclass
class Fallback(Candidate):
    """Its fit must have draws. It has no control variates, since a wall or a jump would bias them."""

    cause: str

    @once
    def probed(self) -> FallbackProbes:
        (_, model, estimator, findings, kinds), context = self.pilot, self.opened()
        quantiles = choose_quantiles(context, estimator, coupled=False)
        context = with_linear(context.traced(bool(quantiles)), False, kinds.constant, False)
        assert self.fit.z is not None
        starts = np.resize(self.fit.z, (np.clip(context.sizing.batch, *_CHAINS), model.dimension))
        seed = context.workers.keys(1)[0].tolist()
        (tuning,) = context.pieces(
            hmc.tuned, starts, per_batch=len(starts), seed=seed, width=context.sizing.point_width
        )
        if estimator.step_size:
            steps = min(math.ceil(tuning.step_size * tuning.steps[1] / estimator.step_size), MOST_STEPS)
            tuning = Tuning(estimator.step_size, (1, steps))
        settings = metropolised_settings(tuning).changed(
            friction=math.sqrt(context.geometry.curvatures[0]),
            thinning=estimator.thinning or (1 if context.cost.thinned_seconds else None),
            quantiles=tuple(quantiles),
        )
        settings = settings.changed(leapfrog_steps=estimator.leapfrog_steps or settings.leapfrog_steps)
        settings, draws, autocorrelation, settled = _mixing(
            context, starts, settings, HALVINGS * (not estimator.step_size)
        )
        if context.cost.thinned_seconds and not estimator.thinning:
            settings = settings.changed(thinning=min(int(autocorrelation), estimator.samples or _MARKS))
        context = context.thinned(settings.thinning)
        with np.errstate(all="ignore"):
            values = model.averaged().outputs(self.fit.x[: _MARKS * _CHAINS[0]])
            kurtosis = (((values - values.mean(axis=0)) / values.std(axis=0)) ** 4).mean(axis=0)
        sized = unsized(settings.changed(keep_draws=estimator.keep_draws), estimator, context.geometry.kind)
        forecast = ChainForecast(
            sized.changed(max_level=None),
            estimator,
            _seconds(context, settings),
            autocorrelation,
            np.nan_to_num(kurtosis).max(initial=0, where=~(kinds.constant | findings.tails.heavy)),
        )
        return FallbackProbes(context, forecast, np.vstack([draws, self.fit.z])[:_GRID_DRAWS], settled)

    def doubts(self) -> tuple[Notice, ...]:
        """These chains are better tuned than the warm-up's, so they may settle where those did not."""
        return tuple(
            each for each in self.fit.doubts if each.code != "not-mixing" or not self.probed().settled
        )

    def forecast(self) -> ChainForecast:
        return self.probed().forecast

    def ready(self, settings: Settings) -> Ready:
        context, _, draws, _ = self.probed()
        sd = context.outputs(draws[: _MARKS * _CHAINS[0]]).std(axis=0)
        if settings.quantiles:
            context = with_grid(context, draws)
        notice = Notice(
            "fallback",
            f"Metropolised chains gave this answer, so like Stan's it may keep a burn-in bias. {self.cause}",
        )
        bias = self.pilot.model.error  # these chains follow a surrogate, if the model has one
        return Ready(context, _sizing(context, settings), sd, 0 * sd, bias, (notice,), settings.level_decay)


def _mixing(
    context: Context, starts: np.ndarray, settings: LadderSettings, halvings: int
) -> tuple[LadderSettings, np.ndarray, float, bool]:
    """Run the chains for longer and longer, until their autocorrelation time is known or costs too much.

    Returns:
        The settings, with the step halved up to `halvings` times while trajectories diverged; rows of draws;
        the autocorrelation time, in trajectories; and whether the run was long enough to measure that.
    """
    spacing = 1
    while True:
        marks, keys = spacing * np.arange(1, _MARKS + 1), context.workers.keys(len(starts))
        visited, diverged = context.measure(
            probes.walk, keys, starts, marks=marks, settings=settings, sizing=_sizing(context, settings)
        )
        squares = (visited - visited.mean(axis=(0, 1))) ** 2
        ess = max(min(effective_size(each).min() for each in (visited, squares)), 1)
        time = len(visited) * marks[-1] / ess
        affordable = 2 * len(visited) * marks[-1] * _seconds(context, settings) < _SECONDS
        if diverged.any() and halvings:
            halved = {
                "step_size": settings.step_size / 2,
                "leapfrog_steps": 2 * (settings.step_gradients - 1),
            }
            settings, halvings = settings.changed(**halved), halvings - 1
        elif (settled := bool(marks[-1] > _SEEN * time)) or not affordable:
            return settings, np.concatenate(visited.swapaxes(0, 1)[::-1]), float(time), settled
        else:
            spacing *= 2


def _sizing(context: Context, settings: LadderSettings) -> Sizing:
    return context.sizing._replace(step_seconds=context.sizing.step_seconds * settings.step_gradients)


def _seconds(context: Context, settings: LadderSettings) -> float:
    """Of one chain's trajectory."""
    sizing = context.sizing
    return (sizing.step_seconds + context.cost.batch_seconds / sizing.batch) * settings.step_gradients
