"""The pilot's second stage: how fast do chains that share their noise come together?

The answer sets the friction and the burn-in. Half of each pair starts far away, so that other modes
and heavy tails show themselves as pairs that never meet.
"""

import math
from typing import NamedTuple

import numpy as np

from ububu_dist.geometry.basins import in_backwaters
from ububu_dist.geometry.scouts import dispersions
from ububu_dist.job.options import Estimator
from ububu_dist.multilevel.diagnostics import not_mixing_notice
from ububu_dist.multilevel.records import Notice
from ububu_dist.sampling.batch import BlowUp
from ububu_dist.tuning import probes
from ububu_dist.tuning.exploration import TYPICAL_STEP, Exploration, level_zero

_NEGLIGIBLE = 10.0  # nats above the highest potential that settled chains reached
_GAUSSIAN_TIME = 2 * math.log(4)  # to close by 4 at unit frequency and friction
_PATIENCE = 1500  # in the same units
_KINKED_PATIENCE = 4.0  # pairs that take longer than this many Gaussians' met by luck, at too long a step
_PATIENCE_SECONDS = 15.0
_MOST_STEPS = 100_000


class Closing(NamedTuple):
    """Distances between a pair, in units of that between independent draws."""

    near: float  # the clock starts
    nearer: float  # it stops, and the pair counts as having met
    met: float  # the pair is followed no further
    divisors: tuple[int, ...]  # of the step, to try in turn


_SMOOTH = Closing(1 / 4, 1 / 64, 1 / 512, (1, 3))
# Two chains that straddle a kink are kicked apart, so they stay a distance apart that falls with the step.
_KINKED = Closing(1 / 2, 1 / 8, 1 / 8, (2, 6, 18))


class Contraction(NamedTuple):
    friction: float
    time: float  # for the distance to close by a factor of 4
    met: bool
    step_size: float = math.inf  # with kinks, the longest that lets coupled chains stay close

    @property
    def notices(self) -> tuple[Notice, ...]:
        return () if self.met else (not_mixing_notice(),)


def measure_contraction(found: Exploration, estimator: Estimator, pairs: int) -> Contraction:
    """Tries more friction where the natural one, √m, contracts slowly, unless the user gave one."""
    starts, step_size = _dispersed_starts(found, pairs)
    frequency = math.sqrt(found.lab.geometry.curvatures[0])
    best = _contraction(found, estimator, step_size, estimator.friction or frequency, starts)
    if not best.met and found.lab.geometry.transport is None:
        lab = found.lab
        if (astray := in_backwaters(lab.target, lab.geometry.centre, lab.locate(starts[:, 1]))).any():
            starts[astray, 1] = np.roll(starts[:, 0], 1, axis=0)[astray]
            best = _contraction(found, estimator, step_size, estimator.friction or frequency, starts)
    if estimator.friction is None and best.time > 2 * _GAUSSIAN_TIME / frequency:
        other = _contraction(found, estimator, step_size, 2 * frequency, starts)
        # More friction also slows the chains' exploration, so it has to win clearly.
        if other.met and (not best.met or other.time < 0.7 * best.time):
            best = other
    return best


def _dispersed_starts(found: Exploration, pairs: int) -> tuple[np.ndarray, float]:
    """Pairs of a settled draw and a far point brought to a plausible density, and a step that both bear."""
    lab = found.lab
    # Far out, a transport's z means nothing. Its survey has looked for other modes in the model's own x.
    settled = np.resize(found.draws[:, -1], (pairs, lab.target.dimension))
    distances = dispersions(lab.target)[: None if lab.geometry.transport is None else 1]
    scale = np.resize(distances, (pairs, 1)) * np.sqrt(found.draws.var(axis=(0, 1)).mean())
    far, potentials = lab.at_points(probes.descend, scale * lab.normals(pairs), level=found.highest_potential)
    with np.errstate(divide="ignore"):
        steps = TYPICAL_STEP / np.sqrt(lab.stiffness(far))
    usable = (potentials < found.highest_potential + _NEGLIGIBLE) & (steps > found.step_size / 8)
    others = np.resize(np.roll(found.draws[:, -1], 1, axis=0), settled.shape)
    starts = np.stack([settled, np.where(usable[:, None], far, others)], axis=1)
    return starts, float(np.min(steps[usable], initial=found.step_size))


def _contraction(
    found: Exploration, estimator: Estimator, longest: float, friction: float, starts: np.ndarray
) -> Contraction:
    lab, spread = found.lab, math.sqrt(2 * found.draws.var(axis=(0, 1)).sum())
    natural = max(1 / friction, friction / lab.geometry.curvatures[0] / 4)
    closing = _KINKED if lab.roughness.kinked else _SMOOTH
    result = Contraction(friction, _GAUSSIAN_TIME * natural, False)
    for step_size in longest / np.array(closing.divisors):
        period = natural / step_size
        affordable = _PATIENCE_SECONDS / (2 * len(starts) * lab.sizing.step_seconds)
        limit = min(np.clip(affordable, 60 * period, _PATIENCE * period), _MOST_STEPS)
        marks = np.unique(np.ceil(np.geomspace(min(period, limit), limit, 80)).astype(int))
        settings = level_zero(lab, estimator, step_size, friction, found.kick_limit, marks[-1])
        options = {"settings": settings, "marks": marks, "spread": spread, "met": closing.met}
        try:
            (distances,) = lab.measure(
                probes.meet,
                lab.bench.keys(len(starts)),
                starts,
                per_batch=max(lab.sizing.batch // 2, 1),
                sizing=lab.sizing,
                **options,
            )
        except BlowUp:
            continue
        met = distances[:, -1] < closing.nearer
        # Of pairs that never meet nothing can be learnt; the others still give workable lengths.
        typical = (
            distances[met]
            if met.all()
            else distances[met][np.argsort(distances[met].sum(axis=1))[: (met.sum() + 1) // 2]]
        )
        time = _closing_time(marks * step_size, typical, closing) if met.any() else 0.0
        result = Contraction(friction, max(time, _GAUSSIAN_TIME * natural), bool(met.all()))
        if closing is _SMOOTH:
            break
        if result.met and (
            result.time < _KINKED_PATIENCE * _GAUSSIAN_TIME * natural
            or step_size < longest / closing.divisors[-2]
        ):
            return result._replace(step_size=closing.divisors[0] * step_size)
    return result


def _closing_time(times: np.ndarray, distances: np.ndarray, closing: Closing) -> float:
    """From the root mean square distance, which is what bounds the variance of a level difference."""
    # Each pair's clock starts when it is last a typical distance apart, so that the way in does not count.
    envelope = np.maximum.accumulate(distances[:, ::-1], axis=1)[:, ::-1]
    zero = np.array([times[max(np.sum(row > closing.near) - 1, 0)] for row in envelope])
    lags = np.linspace(0, 1, 400) ** 2 * times[-1]
    aligned = np.array(
        [np.interp(start + lags, times, row) for start, row in zip(zero, envelope, strict=True)]
    )
    spread = np.sqrt(np.mean(aligned**2, axis=0))
    closed = min(np.sum(spread > spread[0] * closing.nearer / closing.near), len(lags) - 1)
    return float(lags[closed]) / math.log(closing.near / closing.nearer, 4)
