"""Measures how fast chains that share their noise converge. This sets the friction and the burn-in."""

import math
from typing import NamedTuple

import numpy as np

from ububu_dist.job.options import Estimator, LadderSettings
from ububu_dist.ububu.pilot import probes
from ububu_dist.ububu.pilot.context import Context
from ububu_dist.ububu.pilot.stability import Stable
from ububu_dist.ububu.worker.batch import BlowUp

SLOW_UNITS = 100  # a pair is slow if its distance takes this many steps to fall 4-fold. A Gaussian takes 3.
_GAUSSIAN_TIME = 2 * math.log(4)  # for the distance to fall 4-fold, at unit frequency and friction
_PATIENCE, _PATIENCE_SECONDS = (25, 200), 0.5  # how long to wait for pairs: in Gaussian times, and in seconds
_USUAL = 5  # Gaussian times, which is what most measurements take
_MOST_STEPS = 100_000
_PAIRS = (8, 16)
_SLOW = 2.0  # more friction is tried if pairs take this many times as long as for a Gaussian
_CLEAR_GAIN = 0.7  # more friction must cut the time to this share, because it also slows exploration
_ATTEMPTS = 4
_MIXING = 0.5  # the least time, over the warm-up's mixing time. Small, because chains start at its draws.
# The distances between which the time is measured, relative to independent draws. Two chains on opposite
# sides of a kink are kicked apart, so they keep a distance that falls only with the step size.
_SMOOTH, _KINKED = (1 / 4, 1 / 64), (1 / 2, 1 / 8)


class Contraction(NamedTuple):
    settings: LadderSettings  # with the friction and the step at which it was measured
    time: float  # for the distance to close by a factor of 4
    met: bool

    @property
    def brisk(self) -> bool:
        return self.met and self.time < SLOW_UNITS * self.settings.step_size

    def no_quicker_than(self, mixing_time: float) -> "Contraction":
        """Bound the time below. A few pairs may meet by luck if chains seldom move between two regions."""
        return self._replace(time=max(self.time, _MIXING * mixing_time))


def measure_contraction(context: Context, estimator: Estimator, stable: Stable) -> Contraction:
    """Measure the contraction. Raise the friction if it is slow, and shorten the step if pairs never meet."""
    if stable.gaussian and estimator.friction is None:
        return Contraction(stable.settings, _GAUSSIAN_TIME, True)
    best = latest = _measure(context, stable.settings, stable.draws)
    least, most = context.geometry.curvatures
    for attempt in range(1, _ATTEMPTS):
        settings = latest.settings
        if best.met and (latest is not best or best.time < _SLOW * _GAUSSIAN_TIME / math.sqrt(least)):
            break
        if not best.met and (attempt == _ATTEMPTS - 1 or estimator.friction or context.roughness.kinked):
            settings = settings.changed(step_size=settings.step_size / 3)
        elif estimator.friction is None:  # pairs separate where the posterior curves, across a ridge
            settings = settings.changed(friction=max(2 * settings.friction, (least * most) ** 0.25))
        else:
            break
        latest = _measure(context, settings, stable.draws)
        if latest.met and (not best.met or latest.time < _CLEAR_GAIN * best.time):
            best = latest
    return best


def _measure(context: Context, settings: LadderSettings, draws: np.ndarray) -> Contraction:
    ends, sizing = _KINKED if context.roughness.kinked else _SMOOTH, context.sizing
    natural = _GAUSSIAN_TIME * max(
        1 / settings.friction, settings.friction / context.geometry.curvatures[0] / 4
    )
    period, pairs = natural / settings.step_size, int(np.clip(sizing.batch // 2, *_PAIRS))
    if 2 * pairs * period * _USUAL * sizing.step_seconds > _PATIENCE_SECONDS:
        pairs = _PAIRS[0]
    patience = np.clip(_PATIENCE_SECONDS / (2 * pairs * sizing.step_seconds * period), *_PATIENCE)
    limit = min(patience * period, _MOST_STEPS)
    marks = np.unique(np.ceil(np.geomspace(min(period / 3, limit), limit, 60)).astype(int))
    try:
        (distances,) = context.measure(
            probes.meet,
            context.workers.keys(pairs),
            np.resize(draws, (pairs, 2, draws.shape[1])),
            per_batch=max(sizing.batch // 2, 1),
            sizing=sizing,
            settings=settings.changed(burn_in=int(marks[-1])),
            marks=marks,
            spread=np.abs(np.diff(draws, axis=0)).max(axis=1).mean(),
            met=ends[1],
        )
    except BlowUp:
        return Contraction(settings, natural, False)
    met = distances[:, -1] < ends[1]
    # Pairs that never meet give no time. The other pairs still give usable chain lengths.
    time = _closing_time(marks * settings.step_size, distances[met], *ends) if met.any() else 0.0
    return Contraction(settings, max(time, natural), bool(met.all()))


def _closing_time(times: np.ndarray, distances: np.ndarray, near: float, nearer: float) -> float:
    """The time for the root mean square distance to fall 4-fold. That distance bounds a level's variance."""
    # Each pair is timed from when it was last `near` apart, so that the initial approach does not count.
    envelope = np.maximum.accumulate(distances[:, ::-1], axis=1)[:, ::-1]
    zero = np.array([times[max(np.sum(row > near) - 1, 0)] for row in envelope])
    lags = np.linspace(0, 1, 400) ** 2 * times[-1]
    aligned = np.array(
        [np.interp(start + lags, times, row) for start, row in zip(zero, envelope, strict=True)]
    )
    spread = np.sqrt(np.mean(aligned**2, axis=0))
    closed = min(np.sum(spread > spread[0] * nearer / near), len(lags) - 1)
    return float(lags[closed]) / math.log(near / nearer, 4)
