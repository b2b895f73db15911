"""From measured variances to the size of a run. Costs are counted steps, so the plan is reproducible."""

import math
from enum import Enum

import numpy as np

from ububu_dist.job.options import Estimator, LadderSettings, Settings, default_richardson
from ububu_dist.kernels.skews import SKEWED_STEPS
from ububu_dist.multilevel.levels import expected_copies, terms
from ububu_dist.tuning.decay import Decay
from ububu_dist.tuning.laboratory import Laboratory
from ububu_dist.tuning.variances import Variances

DEFAULT_SECONDS = 60.0  # of one core, as the operation count predicts
# Of that, with a transport, a solver or thinned outputs: the set-up was long, and the count leaves more out.
_LABORIOUS_SHARE = 1 / 5
DEFAULT_REPLICATES = 16
FEWEST_REPLICATES = 8
FEWEST_CHAINS, MOST_CHAINS = 4, 64
_COMFORTABLE_ESS = 20_000
_STRETCH = 4  # a default run may grow this many times to reach that
_THINNED_STRETCH = 2  # of a smaller budget, since storing many outputs takes as long again
_TARGET_MARGIN = 1.25
_LEAST_FRACTION = 1 / 16  # fewer pairs would leave too little to estimate their variance from
_DEPTH = 12
_HOPELESS_SHARE = 1 / 16
_OVERRUN = 1.5  # of the budget, before the least usual run is cut
_LEAST_DECAY = 2.2
# A cheap default run grows until no listed quantile's error should pass this many sds: half of what matters
# to a reader, since the forecast is rough and a rare deep tail adds to it.
_QUANTILE_ERROR = 0.01
_CHEAP_SHARE = 1 / 15  # of the usual budget: about what a small model's set-up takes


class Outlook(Enum):
    SOUND = "a default run may grow to reach a comfortable ESS"
    DOUBTFUL = "the pilot has warned, so it keeps its usual size"
    HOPELESS = "more chains would mend nothing"


def _level_variances(relative: np.ndarray, decay: float) -> np.ndarray:
    """The measured D_{0,1} and D_{1,2}, continued at the expected rate. Levels run along the first axis."""
    deeper = relative[2] * (decay ** -np.arange(_DEPTH - 1.0)).reshape(-1, *[1] * (relative.ndim - 1))
    return np.concatenate([relative[1:2], deeper])


def _balance(
    settings: LadderSettings, level_decay: float, pooled: np.ndarray, decay: float
) -> tuple[float, float]:
    """The variance and the cost of all level differences at c_N = 1, each relative to level 0's."""
    copies = level_decay ** -np.arange(float(_DEPTH))
    costs = np.array([settings.steps(level, 2) for level in range(_DEPTH)]) / settings.steps(0, 1)
    variance = float((_level_variances(pooled, decay) / copies).sum())
    # Where control variates leave only rounding, there is nothing to balance.
    return (variance + 1e-13) / (pooled[0] + 1e-9), float(costs @ copies)


def _level_fraction(settings: LadderSettings, level_decay: float, pooled: np.ndarray, decay: float) -> float:
    """c_N: copies in proportion to √(variance/cost), rounded to a power of two."""
    variance, cost = _balance(settings, level_decay, pooled, decay)
    return float(2 ** np.round(np.log2(np.clip(math.sqrt(variance / cost), _LEAST_FRACTION, 1))))


def step_factor(settings: LadderSettings, level_decay: float, pooled: np.ndarray, decay: float) -> float:
    """The factor on h_0 that minimises variance × cost.

    That product goes as (1 + a·h^p)²/h, where the level differences' sd falls as h^p.
    """
    variance, cost = _balance(settings, level_decay, pooled, decay)
    order = math.log2(decay) / 2
    return (math.sqrt(variance * cost) * (2 * order - 1)) ** (-1 / order)


def _predicted_ess(settings: Settings, relative: np.ndarray, decay: float) -> np.ndarray:
    """The worst ESS over the outputs' means, then over their sds."""
    planned = terms(settings)
    copies = [term.copies for term in planned[1:-1]] + [(1 - settings.richardson) ** 2]
    copies += [expected_copies(settings, level) for level in range(planned[-1].level + 1, _DEPTH)]
    by_level = _level_variances(relative, decay)
    total = relative[0] / settings.chains + np.tensordot(1 / np.array(copies[:_DEPTH]), by_level, 1)
    return settings.replicates * settings.samples / np.maximum(total.max(axis=1), 1e-100)


def resized(settings: Settings, estimator: Estimator, chains: int, replicates: int) -> Settings:
    # With c_N·N below 1 the tail's deeper levels are too rare for R replicates to see. Over a Laplace
    # level 0, D_{0,1} is no step's bias, so it must stay out of the tail's extrapolation.
    least = settings.level_decay if settings.method.laplace_base else 1
    fraction = estimator.level_fraction or max(settings.level_fraction, least / chains)
    return settings.changed(chains=chains, replicates=replicates, level_fraction=fraction)


def _size_run(
    settings: Settings, estimator: Estimator, relative: np.ndarray, decay: float, budget: float, most: float
) -> Settings:
    """Choose whichever of N and R the job leaves out.

    A default run has up to `budget` steps, and may grow to `most` for a comfortable ESS.
    """

    def sized(chains: int, replicates: int = DEFAULT_REPLICATES) -> Settings:
        return resized(settings, estimator, chains, replicates)

    def ess(chains: int) -> np.ndarray:
        return _predicted_ess(sized(chains), relative, decay)

    if estimator.target_ess is not None:
        wanted = _TARGET_MARGIN * estimator.target_ess
        chains = estimator.chains or FEWEST_CHAINS // 2
        while estimator.chains is None and 2 * ess(chains)[0] < wanted and chains < 1 << 24:
            chains *= 2
        needed = math.ceil(DEFAULT_REPLICATES * wanted / ess(chains)[0])
        return sized(chains, max(needed, FEWEST_REPLICATES))

    chains = estimator.chains or MOST_CHAINS
    if estimator.chains is None:
        while chains > FEWEST_CHAINS and _steps(sized(chains)) > budget:
            chains //= 2
        while ess(chains).min() < _COMFORTABLE_ESS and _steps(sized(2 * chains)) < most:
            chains *= 2
    return sized(chains, estimator.replicates or DEFAULT_REPLICATES)


def _sharpen_quantiles(
    settings: Settings, estimator: Estimator, relative: np.ndarray, decay: float, most: float
) -> Settings:
    """Double N or c_N, whichever gains more for its cost. Neither takes a chain from the means."""

    def ess(sized: Settings) -> float:
        return _predicted_ess(sized, relative, decay).min()

    while ess(settings) < _QUANTILE_ERROR**-2:
        options = [settings.changed(chains=2 * settings.chains)]
        if estimator.level_fraction is None and settings.level_fraction < 1:
            options.append(settings.changed(level_fraction=2 * settings.level_fraction))
        if not (options := [option for option in options if _steps(option) <= most]):
            break
        settings = max(options, key=lambda option: ess(option) / _steps(option))
    return settings


def _steps(settings: Settings) -> int:
    *fixed, tail = (term.copies * settings.steps(term.level, term.rungs) for term in terms(settings))
    return settings.replicates * (sum(fixed) + 2 * tail)  # its random depth about doubles the tail's cost


def choose_level_decay(estimator: Estimator, decay: float) -> float:
    """φ_N, given the factor by which Var D_l falls per level."""
    if estimator.level_decay is None and decay < estimator.method.variance_decay:
        return max(math.sqrt(2 * decay), _LEAST_DECAY)  # midway between finite cost and finite variance
    return estimator.level_decay or estimator.method.level_decay


def allocate(
    lab: Laboratory,
    estimator: Estimator,
    ladder: LadderSettings,
    variances: Variances,
    decay: Decay,
    outlook: Outlook,
) -> Settings:
    level_decay = choose_level_decay(estimator, min(decay))
    richardson = (
        default_richardson(ladder.method, level_decay)
        if estimator.richardson is None
        else estimator.richardson
    )
    settings = Settings(
        **ladder.model_dump(),
        **estimator.model_dump(include={"target_ess", "minutes", "max_level"}),
        precondition=lab.geometry.kind,
        chains=MOST_CHAINS,
        replicates=DEFAULT_REPLICATES,
        level_fraction=estimator.level_fraction
        or _level_fraction(ladder, level_decay, variances.pooled, decay.moments),
        level_decay=level_decay,
        richardson=richardson,
    )
    if estimator.minutes is not None:
        return settings  # `duration.py` sizes it, once the workers have been timed
    usual = DEFAULT_SECONDS / lab.sizing.step_seconds
    laborious = lab.geometry.transport is not None or lab.target.opaque or lab.cost.thinned_seconds
    budget, most = (_LABORIOUS_SHARE * usual, usual) if laborious else (usual, _STRETCH * usual)
    if lab.cost.thinned_seconds:
        most = _THINNED_STRETCH * budget
    if lab.readout.skews:  # their gain is ample, so the run need take no longer than it would without them
        budget = min(budget, _steps(settings) / SKEWED_STEPS)
    if outlook is not Outlook.SOUND:
        most = budget
    if outlook is Outlook.HOPELESS:
        budget, most = usual * _HOPELESS_SHARE, 0
    sized = _size_run(settings, estimator, variances.relative, decay.moments, budget, most)
    sized = _within(sized, estimator, _OVERRUN * max(budget, most))
    if variances.of_quantiles is None or estimator.chains or estimator.replicates or estimator.target_ess:
        return sized
    most = _CHEAP_SHARE * usual
    return _sharpen_quantiles(sized, estimator, variances.of_quantiles, decay.quantiles, most)


def _within(settings: Settings, estimator: Estimator, most: float) -> Settings:
    """The least usual run, cut further if it takes over `most` steps: first its chains' length, then R."""
    if estimator.target_ess is not None or estimator.chains is not None:
        return settings
    least = max(settings.burn_in, settings.thinning or 1, settings.keep_draws)
    most *= settings.replicates / DEFAULT_REPLICATES  # whoever asks for more replicates wants a longer run
    while estimator.samples is None and _steps(settings) > most and settings.samples // 2 >= least:
        settings = settings.changed(samples=settings.samples // 2)
    if estimator.replicates is None and _steps(settings) > most:
        settings = settings.changed(replicates=FEWEST_REPLICATES)
    return settings
