"""The pilot's second stage: how fast do chains that share their noise come together?

The answer sets the friction and the burn-in. Half of each pair starts far away, so that other modes
and heavy tails show themselves as pairs that never meet.
"""

import math
from typing import NamedTuple

import numpy as np

from ububu_dist.job import Settings
from ububu_dist.multilevel.records import Notice
from ububu_dist.sampling.batch import BlowUp
from ububu_dist.tuning import probes
from ububu_dist.tuning.exploration import TYPICAL_STEP, Exploration
from ububu_dist.tuning.laboratory import Laboratory

_DISPERSIONS = 2.0 ** np.arange(1, 9)  # in posterior sds
_NEGLIGIBLE = 10.0  # nats above the highest potential that settled chains reached
_NEAR, _NEARER = 1 / 4, 1 / 64
_GAUSSIAN_TIME = 2 * math.log(4)  # to close by 4 at unit frequency and friction
_PATIENCE = 1500  # in the same units
_PATIENCE_SECONDS = 15.0
_MOST_STEPS = 100_000


class Contraction(NamedTuple):
    friction: float
    time: float  # for the distance to close by a factor of 4
    met: bool


def measure_contraction(
    lab: Laboratory, base: Settings, found: Exploration, friction: float | None, pairs: int
) -> Contraction:
    """Tries more friction where the natural one, √m, contracts slowly, unless the user gave one."""
    starts, step_size = _dispersed_starts(lab, found, pairs)
    frequency = math.sqrt(lab.geometry.curvatures[0])
    spread = math.sqrt(2 * found.draws.var(axis=(0, 1)).sum())
    settings = base.changed(step_size=step_size, friction=friction or frequency)
    best = _contraction(lab, settings, starts, spread)
    if friction is None and best.time > 2 * _GAUSSIAN_TIME / frequency:
        other = _contraction(lab, settings.changed(friction=2 * frequency), starts, spread)
        # More friction also slows the chains' exploration, so it has to win clearly.
        if other.met and (not best.met or other.time < 0.7 * best.time):
            best = other
    if not best.met:
        lab.notices.append(
            Notice(
                "not-mixing",
                "Chains from dispersed starts did not meet: the posterior has several modes or heavy tails, "
                "or mixes slowly. The estimates and their errors may be wrong. Reparameterise (order mixture "
                "components, write hierarchies non-centred), tighten the priors, or check with another "
                "sampler.",
            )
        )
    return best


def _dispersed_starts(lab: Laboratory, found: Exploration, pairs: int) -> tuple[np.ndarray, float]:
    """Pairs of a settled draw and a far point brought to a plausible density, and a step that both bear."""
    settled = np.resize(found.draws[:, -1], (pairs, lab.target.dimension))
    scale = np.resize(_DISPERSIONS, pairs)[:, None] * np.sqrt(found.draws.var(axis=(0, 1)).mean())
    far, potentials = lab.at_points(probes.descend, scale * lab.normals(pairs), level=found.highest_potential)
    with np.errstate(divide="ignore"):
        steps = TYPICAL_STEP / np.sqrt(lab.stiffness(far))
    usable = (potentials < found.highest_potential + _NEGLIGIBLE) & (steps > found.step_size / 8)
    others = np.resize(np.roll(found.draws[:, -1], 1, axis=0), settled.shape)
    starts = np.stack([settled, np.where(usable[:, None], far, others)], axis=1)
    return starts, float(np.min(steps[usable], initial=found.step_size))


def _contraction(lab: Laboratory, settings: Settings, starts: np.ndarray, spread: float) -> Contraction:
    natural = max(1 / settings.friction, settings.friction / lab.geometry.curvatures[0] / 4)
    for step_size in settings.step_size / np.array([1, 3]):
        period = natural / step_size
        affordable = _PATIENCE_SECONDS / (2 * len(starts) * lab.sizing.step_seconds)
        limit = min(np.clip(affordable, 60 * period, _PATIENCE * period), _MOST_STEPS)
        marks = np.unique(np.ceil(np.geomspace(min(period, limit), limit, 80)).astype(int))
        options = {"settings": settings.changed(step_size=step_size), "marks": marks, "spread": spread}
        try:
            (distances,) = lab.measure(
                probes.meet,
                lab.keys(len(starts)),
                starts,
                per_batch=max(lab.sizing.batch // 2, 1),
                sizing=lab.sizing,
                **options,
            )
        except BlowUp:
            continue
        met = distances[:, -1] < _NEARER
        # Of pairs that never meet nothing can be learnt; the others still give workable lengths.
        typical = (
            distances[met]
            if met.all()
            else distances[met][np.argsort(distances[met].sum(axis=1))[: (met.sum() + 1) // 2]]
        )
        time = _closing_time(marks * step_size, typical) if met.any() else 0.0
        return Contraction(settings.friction, max(time, _GAUSSIAN_TIME * natural), bool(met.all()))
    return Contraction(settings.friction, _GAUSSIAN_TIME * natural, False)


def _closing_time(times: np.ndarray, distances: np.ndarray) -> float:
    """From the root mean square distance, which is what bounds the variance of a level difference."""
    # Each pair's clock starts when it is last a typical distance apart, so that the way in does not count.
    envelope = np.maximum.accumulate(distances[:, ::-1], axis=1)[:, ::-1]
    zero = np.array([times[max(np.sum(row > _NEAR) - 1, 0)] for row in envelope])
    lags = np.linspace(0, 1, 400) ** 2 * times[-1]
    aligned = np.array(
        [np.interp(start + lags, times, row) for start, row in zip(zero, envelope, strict=True)]
    )
    spread = np.sqrt(np.mean(aligned**2, axis=0))
    closed = min(np.sum(spread > spread[0] * _NEARER / _NEAR), len(lags) - 1)
    return float(lags[closed]) / 2
