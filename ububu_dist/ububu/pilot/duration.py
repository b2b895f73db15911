"""Sizing a run to `minutes` on some workers.

It goes by expected counts and never by the seed's own tails: a size that depended on those would bias them.
"""

from typing import NamedTuple

from ububu_dist.job.options import (
    FEWEST_CHAINS,
    FEWEST_REPLICATES,
    MAX_CHAINS,
    MAX_REPLICATES,
    MAX_STEPS,
    Estimator,
    Settings,
)
from ububu_dist.ububu.multilevel.levels import tail_probabilities, terms
from ububu_dist.ububu.pilot.allocation import resized

_REPLICATES = 32  # to twice this. A run stays within 3% of its time, and its stored results stay few.
_RARE_TAIL = 0.2  # the chance that a run has a deeper tail than the one that is planned for
_TAIL_SHARE = 0.5  # of the minutes, beyond which φ_N is raised: a tail one level deeper takes twice as long
_NARROW_SHAPES = 4  # of the deep levels' batches, each of which one worker compiles
_MISS = 2.0  # a run this many times too long, or too small, is worth a message
_LIMIT_SHARE = 0.5  # of a job's limits on chains and steps, so that the run can still be extended


class Pace(NamedTuple):
    """A worker's seconds for one chain's step."""

    level_zero: float  # in a full batch
    coupled: float  # in a full batch of pairs
    alone: float  # in a deep tail, which has a batch to itself
    compiling: float = 0.0  # not of a step: for each shape of batch that the worker meets


def fit_minutes(
    settings: Settings, estimator: Estimator, steepest: float, pace: Pace, workers: int
) -> Settings:
    """`steepest` is the φ_N that it may rise to."""
    assert estimator.minutes is not None
    seconds = 60 * estimator.minutes
    fitted = _fit(settings, estimator, pace, workers, seconds)
    free = estimator.level_decay is None and settings.richardson < steepest**-0.5
    if free and _tail_seconds(fitted, pace) > _TAIL_SHARE * seconds:
        settings = settings.changed(level_decay=steepest)
        fitted = _fit(settings, estimator, pace, workers, seconds)
    # No number of workers shortens a tail, so a run that one would outlast has to leave some idle.
    while workers > 1 and _tail_seconds(fitted, pace) > seconds:
        workers //= 2
        fitted = _fit(settings, estimator, pace, workers, seconds)
    return fitted


def explain_miss(settings: Settings, pace: Pace, workers: int) -> str | None:
    """What to say if a fitted run is far from its minutes."""
    assert settings.minutes is not None
    work = settings.replicates * _replicate_seconds(settings, pace) / workers / 60
    taken = max(work, _tail_seconds(settings, pace) / 60)
    if taken > _MISS * settings.minutes:
        return (
            f"minutes = {settings.minutes:g} is too short: the least such run takes about {taken:,.1f}. "
            "For a shorter one, lower chains or samples."
        )
    if work < settings.minutes / _MISS and workers > 1:
        return (
            f"The workers will compute for only {work / settings.minutes:.0%} of the {settings.minutes:g} "
            "minutes: compiling, the deepest tail or the limits on a run's size allow no more. Use fewer "
            "workers for longer."
        )
    return None


def _fit(settings: Settings, estimator: Estimator, pace: Pace, workers: int, seconds: float) -> Settings:
    """Compiling, and deep ladders too few to fill their batches, come off the budget first."""
    budget = workers * seconds
    rough = _spending(settings, estimator, pace, budget)
    overhead = (2 * workers + _NARROW_SHAPES) * pace.compiling  # every worker meets level 0 and the pairs
    overhead += sum(chance * taken for chance, taken in _tails(rough, pace) if chance > _RARE_TAIL)
    return _spending(settings, estimator, pace, max(budget - overhead, budget / 2))


def _spending(settings: Settings, estimator: Estimator, pace: Pace, budget: float) -> Settings:
    """N and R for this many worker-seconds in full batches; and K, if there would be too many chains."""

    def replicates(chains: int) -> tuple[float, float]:
        """As many as time and the limit on steps allow; and as many as the limits on chains do."""
        one = resized(settings, estimator, chains, 1)
        steps = sum(term.copies * one.steps(term.level, term.rungs) for term in terms(one))
        by_chains = _LIMIT_SHARE * MAX_CHAINS / sum(term.copies for term in terms(one))
        by_time = budget / _replicate_seconds(one, pace)
        return min(by_time, _LIMIT_SHARE * MAX_STEPS / steps), min(by_chains, _LIMIT_SHARE * MAX_REPLICATES)

    chains = estimator.chains or FEWEST_CHAINS
    while estimator.chains is None and min(replicates(2 * chains)) >= _REPLICATES:
        chains *= 2
    affordable, allowed = replicates(chains)
    if affordable > allowed and estimator.samples is None:
        return _spending(settings.changed(samples=2 * settings.samples), estimator, pace, budget)
    return resized(settings, estimator, chains, max(round(min(affordable, allowed)), FEWEST_REPLICATES))


def _replicate_seconds(settings: Settings, pace: Pace) -> float:
    base, *pairs = terms(settings)
    coupled = sum(term.copies * settings.steps(term.level, term.rungs) for term in pairs)
    # A tail runs a level if it drew that one or any finer.
    chances = tail_probabilities(settings)
    deeper = sum(
        min(chances[at:].sum(), 1) * settings.steps(pairs[-1].level + 2 + at, 1) for at in range(len(chances))
    )
    return pace.level_zero * base.copies * settings.steps(0, 1) + pace.coupled * (coupled + float(deeper))


def _tails(settings: Settings, pace: Pace) -> list[tuple[float, float]]:
    """For each depth, about the chance that a run has such a tail, and the least time that one takes."""
    first = terms(settings)[-1].level
    chances = [1.0, *(settings.replicates * tail_probabilities(settings)).clip(max=1)]
    return [(chance, pace.alone * settings.steps(first, 2 + extra)) for extra, chance in enumerate(chances)]


def _tail_seconds(settings: Settings, pace: Pace) -> float:
    """Of the deepest tail that is at all likely."""
    return max(seconds for chance, seconds in _tails(settings, pace) if chance > _RARE_TAIL)
