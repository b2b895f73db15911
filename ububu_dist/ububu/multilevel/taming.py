"""Did taming die away with the level?

Taming can hide a stiff region from the coarse levels. The estimator still corrects for that, but only at
the levels fine enough to enter it, and a run that drew none of those shows a small error about a wrong value.
"""

from collections.abc import Iterator

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.job.options import Settings
from ububu_dist.ububu.multilevel.diagnostics import decay_allowance, slow_decay_notice, usual_variance
from ububu_dist.ububu.multilevel.levels import tail_level
from ububu_dist.ububu.multilevel.reducer import Estimates, Reduction

_FEWEST = 5  # tamed kicks; fewer may be one chain's single visit to a stiff spot
_LEAST_FALL = 4.0  # per level. Where the posterior's stiffness has a light tail, it is 10 or more.
# At the finest levels: a share that is harmless, and one that is not however fast it falls.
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
    """A hidden region shows in a few outputs alone, so this takes their mean and not their median."""
    *_, (name, pair), (_, tail) = reduction.moments.items()
    varies = found.sd > 0
    # At any level, a rare chain that rebounds parts from its pair. `walls.py` judges how often that is.
    finer = usual_variance(tail) if settings.rebound else tail.squares[0] / (tail.size - 1)
    coarse, fine = (
        np.sum(variance[varies] / found.sd[varies] ** 2)
        for variance in (pair.squares[0] / (pair.size - 1), finer)
    )
    fine *= (1 - settings.richardson) ** 2
    if coarse * decay_allowance(pair.size, tail.size) < settings.level_decay * fine:
        yield slow_decay_notice(f"from term {name} to the tail", coarse / fine, settings.level_decay)
