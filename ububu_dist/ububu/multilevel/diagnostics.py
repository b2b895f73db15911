"""Warnings about a finished run, based on its moments. The pilot adds other warnings."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy.special import stdtrit

from ububu_dist.base.layout import Layout, name_some
from ububu_dist.base.notices import FALSE_ALARM, Notice
from ububu_dist.job.options import DEFAULT_ESS, Settings
from ububu_dist.mcmc.convergence import LOW_ESS
from ububu_dist.ububu.multilevel.levels import TAIL
from ububu_dist.ububu.multilevel.moments import Moments
from ububu_dist.ububu.multilevel.records import Readout
from ububu_dist.ububu.multilevel.reducer import Estimates, Reduction
from ububu_dist.ububu.multilevel.resuming import resume_command

_AMPLE_ESS = 1e8
_FEWEST = 4  # chains, for one of them to be judged an outlier
# An outlying chain makes this share of the squared error, and so triples the error. Skewed outputs often have
# a chain that makes half, which the error bar covers.
_WILD_SHARE = 0.9
# An outlier must also be a posterior sd from the other chains, which is more than a pair that merely
# separates. A rare tail can weigh as much as all replicates, so it must shift the mean this many sds.
_SLIGHT = 0.02
# Squares are so skewed that sound models have outliers, which the error covers. So an outlier in the squares
# must change the sd by this share.
_SLIGHT_IN_SD = 0.1


def diagnose(
    settings: Settings,
    layout: Layout,
    readout: Readout,
    reduction: Reduction,
    found: Estimates,
    out: str | None,
    default_size: bool = False,
) -> Iterator[Notice]:
    """Yield the warnings for the run in directory `out`. `default_size`: the pilot chose the run's size."""
    wanted = DEFAULT_ESS if default_size else settings.target_ess
    if settings.max_level is not None:
        yield Notice(
            "capped",
            f"Levels stop at max_level = {settings.max_level}, so some bias remains. Remove it for none.",
        )
    if reduction.replicates < settings.replicates:
        state = (
            f"This estimate uses the first {reduction.replicates} of {settings.replicates} replicates. Finish"
        )
        if not any(reduction.gradient_evaluations.values()):
            state = (
                "Only the set-up is stored. For plain draws or the evidence, give that command again, and it "
                "reuses the set-up. For the estimate, go on"
            )
        yield Notice("partial", f"{state} with: {resume_command(out)}")
    if reduction.replicates < 2:
        return
    yield from _level_decay(settings, readout, reduction, found)
    yield from _wild_chains(layout, readout, reduction, found)
    yield from _degenerate(settings, layout, readout, found, wanted)
    if reduction.replicates == settings.replicates:
        yield from _too_few(settings, layout, found, out, wanted)


def slow_decay_notice(levels: str, ratio: float, level_decay: float) -> Notice:
    return Notice(
        "slow-level-decay",
        f"The variance falls only {ratio:.2g}-fold {levels}, and must fall faster than level_decay = "
        f"{level_decay:.3g} for the error bars to hold. Raise burn_in and burn_in_per_level, lower "
        "step_size, or lower level_decay towards 2.",
    )


def decay_ratio(coarse: np.ndarray, fine: np.ndarray, rounding: np.ndarray) -> float:
    """The median fall in variance between two levels, over the outputs that rounding does not mask."""
    resolved = (coarse > 0) & (fine > (10 * rounding) ** 2)
    return float(np.median(coarse[resolved] / fine[resolved])) if resolved.any() else math.inf


def decay_allowance(*sizes: int) -> float:
    """Three standard errors of a ratio of sample variances, as a factor."""
    return math.exp(3 * math.sqrt(sum(2 / (size - 1) for size in sizes)))


def usual_variance(term: Moments) -> np.ndarray:
    """The variance of the chains' means, without the farthest chain, which `_wild_chains` checks."""
    return _apart(term)[1][0] if term.size >= _FEWEST else term.squares[0] / (term.size - 1)


def _level_decay(
    settings: Settings, readout: Readout, reduction: Reduction, found: Estimates
) -> Iterator[Notice]:
    # A minibatch's noise only halves with each level until its anchor moves often, so it counts as a floor.
    floor = np.hypot(
        readout.floor, np.nan_to_num(found.sd) * math.sqrt(settings.gradient_noise / settings.samples) / 10
    )
    # If level 0 is the Laplace Gaussian, term 0-1 measures non-Gaussianity and not step error. So skip it.
    pairs = [item for item in reduction.moments.items() if item[0] not in ("0", TAIL)]
    for (above, coarse), (below, fine) in itertools.pairwise(pairs[settings.method.laplace_base :]):
        ratio = decay_ratio(coarse.squares[0] / (coarse.size - 1), usual_variance(fine), floor)
        if ratio * decay_allowance(coarse.size, fine.size) < settings.level_decay:
            yield slow_decay_notice(f"from term {above} to {below}", ratio, settings.level_decay)
            return


def _wild_chains(
    layout: Layout, readout: Readout, reduction: Reduction, found: Estimates
) -> Iterator[Notice]:
    terms = reduction.moments
    total = np.sum([term.squared_error for term in terms.values()], axis=0)
    matters = ~found.rounded & (found.sd > readout.floor) & ~readout.near_bound
    for name, term in terms.items():
        moves = np.array([[_SLIGHT * (name == TAIL)], [_SLIGHT_IN_SD]])
        slight = np.maximum(moves * term.size, 1) * np.stack([found.sd, 2 * found.sd**2])
        outputs = np.flatnonzero(_has_outlier(term, total, slight).any(axis=0) & matters)
        # Among thousands of outputs, a few skewed ones always have a far-out chain.
        if len(outputs) > len(matters) // 200:
            yield Notice(
                "heavy-tail",
                f"One chain of term {name} makes most of the error of {name_some(layout, outputs)}, so that "
                "error is itself doubtful. Lower step_size or add replicates; if it stays, the quantity "
                "may have no finite variance.",
            )
            return


def _apart(term: Moments) -> tuple[np.ndarray, np.ndarray]:
    """The farthest chain's part in the sum of squares, and the variance of the others."""
    own = np.maximum(term.most - term.mean, term.mean - term.least) ** 2 * term.size / (term.size - 1)
    return own, np.maximum(term.squares - own, 0) / (term.size - 2)


def _has_outlier(term: Moments, total: np.ndarray, slight: np.ndarray) -> np.ndarray:
    """Flag outputs where one chain makes nearly all the squared error, and is too far out for a Gaussian."""
    size = term.size
    if size < _FEWEST:
        return np.zeros(total.shape, bool)
    own, others = _apart(term)
    limit = stdtrit(size - 2, FALSE_ALARM / (2 * size * total.size))
    # Twice the Gaussian limit, since averages of squares and products are skewed on sound models too.
    return (own > np.fmax(4 * limit**2 * others, slight**2)) & (
        own / (size * (size - 1)) > _WILD_SHARE * total
    )


def _degenerate(
    settings: Settings, layout: Layout, readout: Readout, found: Estimates, wanted: float | None
) -> Iterator[Notice]:
    if (unknown := np.flatnonzero(np.isnan(found.sd) & ~readout.near_bound)).size:
        yield Notice(
            "negative-variance",
            f"The estimated variance of {name_some(layout, unknown)} is negative, so its sd is unknown and "
            "the run is far too noisy. Add replicates or lower step_size.",
        )
    if (constant := np.flatnonzero((found.sd == 0) & ~readout.constants)).size:
        yield Notice(
            "no-variation",
            f"{name_some(layout, constant)} never varied. For a rare event the error bar means nothing, "
            "and only more chains can see it.",
        )
    # Do not warn of rounding in an output that is more accurate than the worst of the others, or in one that
    # has an ample ESS.
    harmless = (
        found.ess[~found.rounded & (found.sd > 0)].min(initial=np.inf) if settings.dtype == "float32" else 0
    )
    by_dtype = found.rounded.copy()
    if readout.bias_bound is not None:
        by_dtype &= readout.rounding > readout.bias_bound
    # Nor if the output still reaches the ESS that the job asks for.
    if (rounded := np.flatnonzero(by_dtype & (found.ess <= (wanted or max(harmless, _AMPLE_ESS))))).size:
        remedy = 'Set dtype = "float64" for more digits.' if settings.dtype == "float32" else ""
        yield Notice(
            "rounding",
            f"{settings.dtype} rounding, not sampling, limits the accuracy of {name_some(layout, rounded)}. "
            + (remedy or "More chains would add nothing."),
        )


def _too_few(
    settings: Settings, layout: Layout, found: Estimates, out: str | None, wanted: float | None
) -> Iterator[Notice]:
    worst = found.worst_ess
    if wanted is None or not worst < (settings.target_ess or LOW_ESS):
        return
    extension = resume_command(out, math.ceil(1.1 * settings.replicates * wanted / max(worst, 1)))
    if settings.target_ess is not None:
        yield Notice(
            "target-ess-missed",
            f"The worst ESS of a mean or an sd is {worst:,.0f}, short of {wanted:,.0f}. "
            f"To reach it: {extension}",
        )
        return
    low = np.argsort(found.least_ess, kind="stable")[: np.count_nonzero(found.least_ess < LOW_ESS)]
    remedy = f"To reach it, extend the run: {extension}" if out else f"To reach it, set target_ess={wanted}."
    if found.rounded[low[0]]:
        remedy = "More chains would not help, since the errors allow for a region that chains do not reach."
    yield Notice(
        "low-ess",
        f"The ESS of the mean or the sd of {name_some(layout, low)} is as low as {worst:,.0f}, so "
        f"their errors are themselves uncertain. A default run aims at {wanted:,}. {remedy}",
    )
