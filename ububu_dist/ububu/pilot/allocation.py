"""Chooses the size of a run from the trial's variances. Times are counted, so the plan is reproducible."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ububu_dist.job.options import (
    DEFAULT_ESS,
    DEFAULT_REPLICATES,
    FEWEST_CHAINS,
    FEWEST_REPLICATES,
    MAX_STEPS,
    Estimator,
    LadderSettings,
    Settings,
)
from ububu_dist.ububu.multilevel.levels import expected_copies, tail_probabilities, terms
from ububu_dist.ububu.multilevel.sizing import Sizing
from ububu_dist.ububu.pilot.candidate import Prospect
from ububu_dist.ububu.pilot.decay import Decay
from ububu_dist.ububu.pilot.variances import Variances
from ububu_dist.ububu.worker.cost import Cost
from ububu_dist.ububu.worker.shapes import COMPILE_SECONDS

LEAST_SECONDS, MOST_SECONDS = 0.5, 30.0  # of a default run's sampling, unless its set-up was long
# A factor on the target ESS, since both its forecast and its estimate are noisy. Far from a Gaussian, rare
# excursions make much of the worst variance, so the margin at least doubles for a trial of `_FEW_BLOCKS`.
_MARGIN, _FEW_BLOCKS = 1.5, 32
_NON_GAUSSIAN = 0.25  # far from Gaussian: control variates leave this share of a draw's variance in one step
_ROOM = 1.5  # times φ_N: the least fall in level variances. With less, rare pairs make most of the error.
_OVERRUN = 1.2  # the factor by which rounding the run's size may exceed the time allowed
_MANY_CHAINS = 64
_FRACTIONS = 2.0 ** -np.arange(5)  # c_N. Fewer pairs would leave too little to estimate their variance from.
_DEPTH = 12  # levels, beyond which no term matters
_RARE = 1 / 64  # the chance of a level, in a whole run, below which its minibatch noise is not planned for
_SHORTEST = 2  # the fewest samples, in multiples of the burn-in


class Forecast(NamedTuple):
    """Predicts, from a trial, the time and the ESS of a run of any size with the same ladder settings."""

    settings: Settings  # complete except for the run's size
    estimator: Estimator
    variances: Variances
    decay: Decay
    sizing: Sizing
    cost: Cost

    @property
    def stalled(self) -> bool:
        """Whether the level variances fall by less than theory says, and by too little for the usual φ_N."""
        method = self.settings.method
        enough = min(_ROOM * method.level_decay, self.decay.theory / 2)
        return not method.laplace_base and self.variances.fall < enough

    def needed_seconds(self) -> float:
        """The time to reach the target ESS, in a run large enough to allocate its chains well."""
        sized = self._shaped(self.settings, _MANY_CHAINS)
        if (shortfall := min(self._shortfall(sized), _MANY_CHAINS)) > 2:  # the tails then weigh less
            sized = self._shaped(self.settings, _MANY_CHAINS << int(math.log2(shortfall)))
        return self.seconds(sized) * self._shortfall(sized)

    def sized(self, least: float = 0, most: float = math.inf) -> Settings:
        """Choose N, R, K and c_N, unless given, to reach the target ESS in `least` to `most` seconds."""
        estimator, most = self.estimator, min(most, MAX_STEPS * self.sizing.step_seconds)
        shaped = cache(self._shaped)
        if estimator.chains and estimator.target_ess is None:
            settings = shaped(self.settings, estimator.chains)
        else:
            seconds = min(max(self.needed_seconds(), least), most)
            while self._shortfall(settings := self._spending(seconds, shaped)) > 1 and seconds < most:
                seconds = min(1.1 * max(seconds, self.seconds(settings)), most)
        return settings.changed(replicates=estimator.replicates or settings.replicates)

    def seconds(self, settings: Settings) -> float:
        """The expected time of a run. A deep tail has few chains, but still costs a whole batch."""
        *fixed, tail = terms(settings)
        deeper = tail_probabilities(settings)[:_DEPTH]
        groups = [(term.copies, term.level, term.rungs) for term in fixed]
        groups += [(share, tail.level, rungs) for rungs, share in enumerate([1 - deeper.sum(), *deeper], 2)]
        total, (width, step_seconds, _) = 0.0, self.sizing
        spare_seconds = step_seconds * (1 - self.cost.native_seconds / self.cost.seconds)
        for copies, level, rungs in groups:
            chains, steps = max(copies, 0) * settings.replicates, settings.steps(level, rungs)
            batches = max(chains / width, -math.expm1(-chains))
            # Spare lanes are computed too, except by native code, unless a narrower batch is compiled.
            spare = min((batches * width - chains) * steps * spare_seconds, batches * COMPILE_SECONDS)
            total += steps * (chains * step_seconds + batches * self.cost.batch_seconds) + spare
        return total

    def _spending(self, seconds: float, shaped: Callable[[Settings, int], Settings]) -> Settings:
        """The best run of about `seconds`. Short chains spend more on burn-in, and less on deep tails."""
        estimator, settings, options = self.estimator, self.settings, list[Settings]()
        shortest = max(_SHORTEST * settings.burn_in, settings.thinning or 1, settings.keep_draws)
        while not options or (estimator.samples is None and settings.samples >= shortest):
            chains = estimator.chains or FEWEST_CHAINS
            while estimator.chains is None and self.seconds(shaped(settings, 2 * chains)) <= seconds:
                chains *= 2
            option = shaped(settings, chains)
            for _ in range(2):  # the time is not quite in proportion
                replicates = round(option.replicates * seconds / self.seconds(option))
                option = option.changed(replicates=max(replicates, FEWEST_REPLICATES))
            options.append(option)
            settings = settings.changed(samples=settings.samples // 2)
        fitting = [each for each in options if self.seconds(each) < _OVERRUN * seconds] or options[-1:]
        # With few replicates the errors are themselves uncertain.
        return min(fitting, key=lambda each: (-min(each.replicates, DEFAULT_REPLICATES), self._waste(each)))

    def _shaped(self, settings: Settings, chains: int) -> Settings:
        fractions = (settings.changed(level_fraction=float(each)) for each in _FRACTIONS)
        return min(
            (resized(each, self.estimator, chains, DEFAULT_REPLICATES) for each in fractions), key=self._waste
        )

    def _waste(self, settings: Settings) -> float:
        """Time × variance. If the control variates leave only rounding error, the time alone decides."""
        return self.seconds(settings) * (self._shortfall(settings) + 1e-15)

    def _shortfall(self, settings: Settings) -> float:
        """The factor by which the worst mean, sd or quantile would miss its ESS, with the margin."""
        wanted = self.estimator.target_ess or DEFAULT_ESS
        # A trial that missed the excursions looks more Gaussian than it is. That is rarer with many outputs.
        non_gaussian = min(self.variances.pooled[0] / _NON_GAUSSIAN, 1)
        excursions = non_gaussian * _FEW_BLOCKS / self.variances.blocks
        margin = _MARGIN * (1 + excursions * (1 + len(self.variances.weights) ** -0.5))
        # In a short run one excursion can make most of an error, so such a run needs further draws besides.
        aim = margin * wanted + non_gaussian * min(wanted, DEFAULT_ESS)
        moments = aim * _worst_variance(settings, self.variances.relative, self.decay.moments)
        if self.variances.of_quantiles is None:
            return moments
        quantiles = _worst_variance(settings, self.variances.of_quantiles, self.decay.quantiles)
        return max(moments, min(wanted, DEFAULT_ESS) * quantiles)


def score_seconds(forecast: Prospect, estimator: Estimator) -> float:
    """The time by which maps are ranked. `minutes` sets no ESS, so moments and quantiles count equally."""
    needed = forecast.needed_seconds()
    if estimator.minutes is None or not isinstance(forecast, Forecast):
        return needed
    # Quantiles usually decide `needed`, and differ little between maps whose moments differ many times over.
    moments = forecast._replace(variances=forecast.variances._replace(of_quantiles=None))
    return math.sqrt(needed * moments.needed_seconds())


def run_seconds(forecast: Prospect, estimator: Estimator) -> float:
    """The approximate time of the run that the job asks for."""
    if estimator.target_ess is not None:
        return forecast.needed_seconds()
    if estimator.minutes is not None:
        return 60 * estimator.minutes
    if not estimator.sets_size:
        return float(np.clip(forecast.needed_seconds(), LEAST_SECONDS, MOST_SECONDS))
    return forecast.seconds(forecast.sized(LEAST_SECONDS, MOST_SECONDS))


def resized(settings: Settings, estimator: Estimator, chains: int, replicates: int) -> Settings:
    # With c_N·N below 1 the tail's deeper levels are too rare for R replicates to see. Over a Laplace
    # level 0, D_{0,1} is no step's bias, so it must stay out of the tail's extrapolation.
    least = settings.level_decay if settings.method.laplace_base else 1
    fraction = estimator.level_fraction or max(settings.level_fraction, least / chains)
    return settings.changed(chains=chains, replicates=replicates, level_fraction=fraction)


def step_factor(settings: LadderSettings, level_decay: float, pooled: np.ndarray, decay: float) -> float:
    """The factor on h_0 that minimises variance × cost.

    That product goes as (1 + a·h^p)²/h, where the level differences' sd falls as h^p.
    """
    copies = level_decay ** -np.arange(float(_DEPTH))
    costs = np.array([settings.steps(level, 2) for level in range(_DEPTH)]) / settings.steps(0, 1)
    variance = ((_level_variances(pooled, decay) / copies).sum() + 1e-13) / (pooled[0] + 1e-9)
    order = math.log2(decay) / 2
    return (math.sqrt(variance * (costs @ copies)) * (2 * order - 1)) ** (-1 / order)


def _level_variances(relative: np.ndarray, decay: float) -> np.ndarray:
    """The measured D_{0,1} and D_{1,2}, continued at the expected rate. Levels run along the first axis."""
    deeper = relative[2] * (decay ** -np.arange(_DEPTH - 1.0)).reshape(-1, *[1] * (relative.ndim - 1))
    return np.concatenate([relative[1:2], deeper])


def _worst_variance(settings: Settings, relative: np.ndarray, decay: float) -> float:
    """The reciprocal of the least ESS of any output, for a run with these settings."""
    planned = terms(settings)
    copies = [term.copies for term in planned[1:-1]] + [(1 - settings.richardson) ** 2]
    copies += [expected_copies(settings, level) for level in range(planned[-1].level + 1, _DEPTH)]
    first, *deeper = 1 / np.array(copies[:_DEPTH])
    weights = [1 / settings.chains, first, deeper @ decay ** -np.arange(_DEPTH - 1.0)]
    # A minibatch's noise only halves with each level, so its share grows down to the deepest likely level.
    likely = np.array(deeper) < settings.replicates / _RARE
    growth = (likely * deeper) @ 2.0 ** -np.arange(_DEPTH - 1.0)
    total = np.tensordot(weights, relative, 1) + growth * np.minimum(relative[2], settings.gradient_noise / 4)
    return float(total.max()) / (settings.replicates * settings.samples)
