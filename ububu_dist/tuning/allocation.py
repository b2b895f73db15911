"""From measured variances to the size of a run. Costs are counted steps, so the plan is reproducible."""

import math

import numpy as np

from ububu_dist.job import MAX_REPLICATES, Estimator, Settings
from ububu_dist.multilevel.levels import TAIL, terms

DEFAULT_SECONDS = 60.0  # of one core, as the operation count predicts
DEFAULT_REPLICATES = 16
_FEWEST_REPLICATES = 8
_FEWEST_CHAINS, _MOST_CHAINS = 4, 128
_COMFORTABLE_ESS = 20_000
_STRETCH = 4  # a default run may grow this many times to reach that
_TARGET_MARGIN = 1.25
_LEAST_FRACTION = 1 / 16  # fewer pairs would leave too little to estimate their variance from
_DEPTH = 12


def level_variances(relative: np.ndarray, decay: float) -> np.ndarray:
    """The measured D_{0,1} and D_{1,2}, continued at the expected rate. Levels run along the first axis."""
    deeper = relative[2] * (decay ** -np.arange(_DEPTH - 1.0)).reshape(-1, *[1] * (relative.ndim - 1))
    return np.concatenate([relative[1:2], deeper])


def balance(settings: Settings, relative: np.ndarray, decay: float) -> tuple[float, float]:
    """The variance and the cost of all level differences at c_N = 1, each relative to level 0's."""
    pooled = relative.mean(axis=(1, 2))  # a mean, so that the worst outputs weigh most
    copies = settings.level_decay ** -np.arange(float(_DEPTH))
    costs = np.array([settings.steps(level, 2) for level in range(_DEPTH)]) / settings.steps(0, 1)
    variance = float((level_variances(pooled, decay) / copies).sum())
    # Where control variates leave only rounding, there is nothing to balance.
    return (variance + 1e-13) / (pooled[0] + 1e-9), float(costs @ copies)


def level_fraction(settings: Settings, relative: np.ndarray, decay: float) -> float:
    """c_N: copies in proportion to √(variance/cost), rounded to a power of two."""
    variance, cost = balance(settings, relative, decay)
    return float(2 ** np.round(np.log2(np.clip(math.sqrt(variance / cost), _LEAST_FRACTION, 1))))


def step_factor(settings: Settings, relative: np.ndarray, decay: float) -> float:
    """The factor on h_0 that minimises variance × cost.

    That product goes as (1 + a·h^p)²/h, where the level differences' sd falls as h^p.
    """
    variance, cost = balance(settings, relative, decay)
    order = math.log2(decay) / 2
    return (math.sqrt(variance * cost) * (2 * order - 1)) ** (-1 / order)


def predicted_ess(settings: Settings, relative: np.ndarray, decay: float) -> float:
    """The worst ESS over outputs and moments."""
    planned = terms(settings)
    last = planned[-1].level
    copies = [term.copies for term in planned[1:-1]] + [(1 - settings.richardson) ** 2]
    copies += [
        settings.level_fraction * settings.chains * settings.level_decay**-at
        for at in range(last + 1, _DEPTH)
    ]
    by_level = level_variances(relative, decay)
    total = relative[0] / settings.chains + np.tensordot(1 / np.array(copies[:_DEPTH]), by_level, 1)
    return settings.replicates * settings.samples / max(float(total.max()), 1e-300)


def size_run(
    settings: Settings, estimator: Estimator, relative: np.ndarray, decay: float, step_seconds: float
) -> Settings:
    """Choose whichever of N and R the job leaves out."""
    chains = estimator.chains or _MOST_CHAINS
    sized = settings.changed(chains=chains, replicates=DEFAULT_REPLICATES)

    def ess(candidate: Settings) -> float:
        return predicted_ess(candidate, relative, decay)

    if estimator.target_ess is not None:
        wanted = _TARGET_MARGIN * estimator.target_ess
        if estimator.chains is None:
            sized = sized.changed(chains=_FEWEST_CHAINS // 2)
            while 2 * ess(sized) < wanted and sized.chains < 1 << 24:
                sized = sized.changed(chains=2 * sized.chains)
        needed = math.ceil(sized.replicates * wanted / ess(sized))
        return sized.changed(replicates=min(max(needed, _FEWEST_REPLICATES), MAX_REPLICATES + 1))

    if estimator.chains is None:
        while sized.chains > _FEWEST_CHAINS and _seconds(sized, step_seconds) > DEFAULT_SECONDS:
            sized = sized.changed(chains=sized.chains // 2)
        while (
            ess(sized) < _COMFORTABLE_ESS and 2 * _seconds(sized, step_seconds) < _STRETCH * DEFAULT_SECONDS
        ):
            sized = sized.changed(chains=2 * sized.chains)
    return sized.changed(replicates=estimator.replicates or DEFAULT_REPLICATES)


def _seconds(settings: Settings, step_seconds: float) -> float:
    # The tail's random depth about doubles its cost.
    steps = (
        term.copies * settings.steps(term.level, term.rungs) * (1 + (term.name == TAIL))
        for term in terms(settings)
    )
    return settings.replicates * sum(steps) * step_seconds
