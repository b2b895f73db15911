"""The pilot of Metropolised chains, which give the answer where coupled ones cannot."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.job.options import DEFAULT_ESS, Estimator, LadderSettings, Settings
from ububu_dist.mcmc.hmc import effective_size
from ububu_dist.ububu.controls.selection import with_linear
from ububu_dist.ububu.multilevel.sizing import Sizing
from ububu_dist.ububu.pilot import probes
from ububu_dist.ububu.pilot.allocation import DEFAULT_REPLICATES, FEWEST_REPLICATES, unsized
from ububu_dist.ububu.pilot.candidate import Candidate, Ready
from ububu_dist.ububu.pilot.context import Context
from ububu_dist.ububu.pilot.decay import choose_quantiles
from ububu_dist.ububu.pilot.grids import with_grid

_CHAINS = (8, 32)  # of a trial. A run has at least the second, which give an error to an eighth.
_JUMPS, _MARKS = 8, 32  # trajectories that measure a chain's stride, and draws that measure its memory
_SECONDS = 1.5  # for each of those measurements, once it has a first answer
_MOVES = ((0.25, 1), (0.5, 1), (0.5, 2), (1, 0.5), (1, 2), (2, 0.5))  # factors on the step and their number
_MOST_MOVES, _CLEAR_GAIN, _MOST_LEAPS = 8, 1.25, 512
_HALVINGS = 2  # of the step, while trajectories diverge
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


class _Probed(NamedTuple):
    context: Context
    forecast: ChainForecast
    draws: np.ndarray  # rows of z
    settled: bool  # the trial was long beside the chains' memory


@dataclass
class Fallback(Candidate):
    """Its fit must have draws. It has no control variates, since a wall or a jump would bias them."""

    cause: str

    @cached_property
    def probed(self) -> _Probed:
        (_, model, estimator, findings, kinds), context = self.pilot, self.opened
        quantiles = choose_quantiles(context, estimator, coupled=False)
        context = with_linear(context.traced(bool(quantiles)), False, kinds.constant, False)
        least, most = context.geometry.curvatures
        step_size = estimator.step_size or model.dimension**-0.125 / math.sqrt(most)
        leaps = min(math.ceil(math.pi / math.sqrt(least) / step_size), _MOST_LEAPS)
        settings = LadderSettings(
            gradients="exact",
            samples=1,
            burn_in=1 << 24,  # the pilot's chains only burn in
            burn_in_per_level=1,
            step_size=step_size,
            friction=math.sqrt(least),
            thinning=estimator.thinning or (1 if context.cost.thinned_seconds else None),
            control_variates=False,
            dtype="float64",  # the Metropolis test needs U to a fraction of a nat
            quantiles=tuple(quantiles),
            leapfrog_steps=estimator.leapfrog_steps or leaps,
        )
        assert self.fit.z is not None
        trial = _Trial(
            context, np.resize(self.fit.z, (np.clip(context.sizing.batch, *_CHAINS), model.dimension))
        )
        if not (estimator.step_size or estimator.leapfrog_steps):
            settings = trial.longest_stride(settings, self.fit.z.var(axis=0))
        settings, draws, autocorrelation, settled = trial.mixing(
            settings, halvings=_HALVINGS * (not estimator.step_size)
        )
        if context.cost.thinned_seconds and not estimator.thinning:
            settings = settings.changed(thinning=min(int(autocorrelation), estimator.samples or _MARKS))
        context = context.thinned(settings.thinning)
        with np.errstate(all="ignore"):
            values = model.host.outputs(self.fit.x[: _MARKS * _CHAINS[0]])
            kurtosis = (((values - values.mean(axis=0)) / values.std(axis=0)) ** 4).mean(axis=0)
        sized = unsized(settings.changed(keep_draws=estimator.keep_draws), estimator, context.geometry.kind)
        forecast = ChainForecast(
            sized.changed(max_level=None),
            estimator,
            _seconds(context, settings),
            autocorrelation,
            np.nan_to_num(kurtosis).max(initial=0, where=~(kinds.constant | findings.tails.heavy)),
        )
        return _Probed(context, forecast, np.vstack([draws, self.fit.z])[:_GRID_DRAWS], settled)

    @property
    def doubts(self) -> tuple[Notice, ...]:
        """These chains are better tuned than the warm-up's, so they may settle where those did not."""
        return tuple(each for each in self.fit.doubts if each.code != "not-mixing" or not self.probed.settled)

    @property
    def forecast(self) -> ChainForecast:
        return self.probed.forecast

    def ready(self, settings: Settings) -> Ready:
        context, _, draws, _ = self.probed
        sd = context.outputs(draws[: _MARKS * _CHAINS[0]]).std(axis=0)
        if settings.quantiles:
            context = with_grid(context, draws)
        notice = Notice(
            "fallback",
            f"Metropolised chains gave this answer, so like Stan's it may keep a burn-in bias. {self.cause}",
        )
        return Ready(context, _sizing(context, settings), sd, 0 * sd, 0.0, (notice,), settings.level_decay)


class _Trial(NamedTuple):
    context: Context
    starts: np.ndarray

    def longest_stride(self, settings: LadderSettings, variances: np.ndarray) -> LadderSettings:
        """The step and length that move chains furthest for each gradient (Pasarica and Gelman, 2010).

        An acceptance rate is no guide, since no step is short enough to avoid a wall or a jump.
        """
        keys, spent = self.context.workers.keys(len(self.starts)), 0.0

        @cache
        def stride(each: LadderSettings) -> float:
            nonlocal spent
            spent += len(keys) * _JUMPS * _seconds(self.context, each)
            visited = self._walk(each, keys, np.arange(1, _JUMPS + 1))[0]
            jumps = np.mean(np.diff(visited, axis=1, prepend=self.starts[:, None]) ** 2, axis=(0, 1))
            return float(1 / np.mean(variances / (jumps + 1e-300)) / each.step_gradients)

        for _ in range(_MOST_MOVES):
            best = max((_moved(settings, *move) for move in _MOVES), key=stride)
            if stride(best) < _CLEAR_GAIN * stride(settings) and stride(settings) > 1e-100:
                break
            settings = best
            if spent > _SECONDS and stride(best) > 1e-100:
                break
        return settings

    def mixing(
        self, settings: LadderSettings, halvings: int
    ) -> tuple[LadderSettings, np.ndarray, float, bool]:
        """Settings that seldom diverge, rows of draws, the autocorrelation time, and whether it is sure."""
        spacing = 1
        while True:
            marks = spacing * np.arange(1, _MARKS + 1)
            visited, diverged = self._walk(settings, self.context.workers.keys(len(self.starts)), marks)
            squares = (visited - visited.mean(axis=(0, 1))) ** 2
            ess = max(min(effective_size(each).min() for each in (visited, squares)), 1)
            time = len(visited) * marks[-1] / ess
            affordable = 2 * len(visited) * marks[-1] * _seconds(self.context, settings) < _SECONDS
            if diverged.any() and halvings:
                settings, halvings = _moved(settings, 0.5, 2), halvings - 1
            elif (settled := bool(marks[-1] > _SEEN * time)) or not affordable:
                return settings, np.concatenate(visited.swapaxes(0, 1)[::-1]), float(time), settled
            else:
                spacing *= 2

    def _walk(self, settings: LadderSettings, keys: np.ndarray, marks: np.ndarray) -> list[np.ndarray]:
        sizing = _sizing(self.context, settings)
        return self.context.measure(
            probes.walk, keys, self.starts, marks=marks, settings=settings, sizing=sizing
        )


def _moved(settings: LadderSettings, on_step: float, on_number: float) -> LadderSettings:
    leaps = min(math.ceil(on_number * (settings.leapfrog_steps or 1)), _MOST_LEAPS)
    return settings.changed(step_size=on_step * settings.step_size, leapfrog_steps=leaps)


def _sizing(context: Context, settings: LadderSettings) -> Sizing:
    return context.sizing._replace(step_seconds=context.sizing.step_seconds * settings.step_gradients)


def _seconds(context: Context, settings: LadderSettings) -> float:
    """Of one chain's trajectory."""
    sizing = context.sizing
    return (sizing.step_seconds + context.cost.batch_seconds / sizing.batch) * settings.step_gradients
