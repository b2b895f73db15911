"""Sizes a run to last `minutes` on a given number of workers.

The size depends on the expected tails, never on those that the seed draws, since that would bias the tails.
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
from ububu_dist.ububu.multilevel.plan import replicate_steps
from ububu_dist.ububu.pilot.allocation import resized

_REPLICATES = 32  # R is 32 to 64, so a run stays within 3% of its time and stores few results
_RARE_TAIL = 0.2  # the chance that a run has a deeper tail than the one that is planned for
_TAIL_SHARE = 0.5  # of the minutes, beyond which φ_N is raised: a tail one level deeper takes twice as long
_NARROW_SHAPES = 4  # of the deep levels' batches, each of which one worker compiles
_MISS = 2.0  # the user is told if a run is this many times too long, or too short
_LIMIT_SHARE = 0.5  # of a job's limits on chains and steps, so that the run can still be extended


class Pace(NamedTuple):
    """A worker's seconds for one chain's step."""

    level_zero: float  # in a full batch
    coupled: float  # in a full batch of pairs
    alone: float  # in a deep tail, which has a batch to itself
    compiling: float = 0.0  # the seconds to compile one shape of batch


def fit_minutes(
    settings: Settings, estimator: Estimator, steepest: float, pace: Pace, workers: int
) -> Settings:
    """Size the run for `estimator.minutes`. φ_N may rise to `steepest`, if the tails would take too long."""
    assert estimator.minutes is not None
    seconds = 60 * estimator.minutes
    fitted = _fit(settings, estimator, pace, workers, seconds)
    free = estimator.level_decay is None and settings.richardson < steepest**-0.5
    if free and _tail_seconds(fitted, pace) > _TAIL_SHARE * seconds:
        settings = settings.changed(level_decay=steepest)
        fitted = _fit(settings, estimator, pace, workers, seconds)
    # More workers cannot shorten a tail. So if a tail would outlast the run, size for fewer workers.
    while workers > 1 and _tail_seconds(fitted, pace) > seconds:
        workers //= 2
        fitted = _fit(settings, estimator, pace, workers, seconds)
    return fitted


def explain_miss(settings: Settings, pace: Pace, workers: int) -> str | None:
    """A message if the run will take far more time than `minutes`, or use far less; otherwise None."""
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
    """Size the run, after subtracting the time for compiling and for deep tails that run alone."""
    budget = workers * seconds
    rough = _spending(settings, estimator, pace, budget)
    overhead = (2 * workers + _NARROW_SHAPES) * pace.compiling  # every worker meets level 0 and the pairs
    overhead += sum(chance * taken for chance, taken in _tails(rough, pace) if chance > _RARE_TAIL)
    return _spending(settings, estimator, pace, max(budget - overhead, budget / 2))


def _spending(settings: Settings, estimator: Estimator, pace: Pace, budget: float) -> Settings:
    """Choose N and R for `budget` worker-seconds. K doubles if there would be too many chains."""

    def replicates(chains: int) -> tuple[float, float]:
        """The most replicates that the time and the step limit allow; and that the chain limits allow."""
        one = resized(settings, estimator, chains, 1)
        steps = replicate_steps(one)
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
    # A tail includes a level if that level, or any finer one, was drawn.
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
    """The time of the deepest tail that has a chance above `_RARE_TAIL`."""
    return max(seconds for chance, seconds in _tails(settings, pace) if chance > _RARE_TAIL)
