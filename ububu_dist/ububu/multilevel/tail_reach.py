"""Checks that the tail reached deep enough levels for its error bar to be reliable.

Deep levels are drawn rarely and have large weights. The estimator is unbiased over all draws, but a run that
never drew a level lacks that level's correction, and its sample variance does not show this. The omission
matters if the correction is large compared with the noise, as for a sum over many coordinates.
"""

from collections.abc import Iterator

import numpy as np

from ububu_dist.base.layout import Layout, name_some
from ububu_dist.base.notices import Notice
from ububu_dist.ububu.multilevel.moments import Moments
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.reducer import Estimates, Reduction

_BIAS_DECAY = 1 / 4  # UBU's bias is a·h² + b·h⁴ + ...
_SECOND_ORDER_SHARE = 1 / 4  # of E D_0, assumed where no second level has measured it
_DEPTHS = 30


def check_tail_reach(plan: Plan, layout: Layout, reduction: Reduction, found: Estimates) -> Iterator[Notice]:
    if reduction.replicates < 2 or plan.settings.metropolised:
        return
    reached = int(plan.tails[: reduction.replicates].max()).bit_length()
    first, second = _missing(plan, reduction, reached)
    with np.errstate(all="ignore"):
        moved = (first > found.mcse) | (second / (2 * found.sd) > found.sd_mcse)
    if (doubtful := np.flatnonzero(np.where(found.near_bound, False, moved))).size:
        yield Notice(
            "shallow-tail",
            f"No chain went beyond level {plan.terms[-1].level + reached + 1}, and the deeper levels may "
            f"move {name_some(layout, doubtful)} by more than the error shown. Add replicates, or start "
            "again with more chains, a greater level_fraction or a smaller step_size.",
        )


def _missing(plan: Plan, reduction: Reduction, reached: int) -> np.ndarray:
    """The likely size of Σ E(D_{L+k} - c_R^k·D_L) over the depths k that were never drawn, [2, outputs]."""
    settings, last = plan.settings, plan.terms[-1].level
    *others, tail = reduction.moments.values()
    mean, error = (part * (1 - settings.richardson) for part in _mean_and_error(tail))
    size = _beyond_noise(mean, error)
    decay, second_order = _BIAS_DECAY, _SECOND_ORDER_SHARE * size
    if settings.method.laplace_base:
        # D_0 is then the distance from the Laplace Gaussian, which does not carry over to the next level.
        decay, second_order = decay * (last > 0), 0 * size
    elif last > 0:
        above, above_error = (part * decay for part in _mean_and_error(others[-1]))
        second_order = _beyond_noise(mean - above, np.hypot(error, above_error)) / 3
    depths = np.arange(reached + 1, _DEPTHS)
    mismatch = abs(np.sum(decay**depths - settings.richardson**depths))
    return size * mismatch + second_order * np.sum(decay**depths - decay ** (2 * depths))


def _mean_and_error(term: Moments) -> tuple[np.ndarray, np.ndarray]:
    return term.mean, np.sqrt(term.squared_error)


def _beyond_noise(mean: np.ndarray, error: np.ndarray) -> np.ndarray:
    return np.maximum(np.abs(mean) - 3 * error, 0)
