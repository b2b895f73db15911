"""Checks that tamed kicks become rare at finer levels.

Taming can keep the coarse levels out of a region of high curvature. Only levels fine enough to enter the
region correct for that, so a run that drew none of them reports a wrong value with a small error.
"""

from collections.abc import Iterator

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.job.options import Settings
from ububu_dist.ububu.multilevel.diagnostics import decay_allowance, slow_decay_notice, usual_variance
from ububu_dist.ububu.multilevel.levels import tail_level
from ububu_dist.ububu.multilevel.reducer import Estimates, Reduction

_FEWEST = 5  # tamed kicks; fewer may be one chain's single visit to a stiff spot
_LEAST_FALL = 4.0  # per level, in the share of kicks tamed. With light-tailed curvature it is 10 or more.
# Shares of kicks tamed at the finest levels. Below the first we never warn; above the second, always.
_SHARES = (3e-4, 1e-3)


def check_taming(settings: Settings, reduction: Reduction, found: Estimates) -> Iterator[Notice]:
    total, tamed = reduction.kicks
    if reduction.replicates < 2 or sum(tamed[1:]) < _FEWEST:
        return
    last = tail_level(settings)
    # Every replicate reaches the level after the tail's first.
    fine = sum(tamed[last + 1 :])
    share = fine / sum(total[last + 1 :])
    # One visit to a stiff spot tames many kicks, so a very few say nothing of the trend.
    if fine >= _FEWEST and share > np.clip(tamed[last] / total[last] / _LEAST_FALL, *_SHARES):
        shares = ", ".join(f"{some / every:.2%}" for some, every in zip(tamed, total, strict=True))
        yield Notice(
            "taming",
            f"Tamed kicks do not die away: from level 0 up they are {shares} of all. The chains may be "
            "missing a narrow region, so the estimates and their errors may be wrong. Start again with a "
            "smaller step_size or, for a hierarchy given as a log density, with its priors.",
        )
    if last > 0:
        yield from _into_the_tail(settings, reduction, found)


def _into_the_tail(settings: Settings, reduction: Reduction, found: Estimates) -> Iterator[Notice]:
    """Check that the tail's variance falls. Sum over outputs, since a median would hide the few affected."""
    *_, (name, pair), (_, tail) = reduction.moments.items()
    varies = found.sd > 0
    # At any level, a rebound can separate a pair of chains. `walls.py` checks how often that happens.
    finer = usual_variance(tail) if settings.rebound else tail.squares[0] / (tail.size - 1)
    coarse, fine = (
        np.sum(variance[varies] / found.sd[varies] ** 2)
        for variance in (pair.squares[0] / (pair.size - 1), finer)
    )
    fine *= (1 - settings.richardson) ** 2
    if coarse * decay_allowance(pair.size, tail.size) < settings.level_decay * fine:
        yield slow_decay_notice(f"from term {name} to the tail", coarse / fine, settings.level_decay)
