"""How fast chains that share their noise come together. That sets the friction and the burn-in."""

import math
from typing import NamedTuple

import numpy as np

from ububu_dist.job.options import Estimator, LadderSettings
from ububu_dist.ububu.pilot import probes
from ububu_dist.ububu.pilot.context import Context
from ububu_dist.ububu.pilot.stability import Stable
from ububu_dist.ububu.worker.batch import BlowUp

SLOW_UNITS = 100  # steps to close by a factor of 4. A Gaussian takes 3.
_GAUSSIAN_TIME = 2 * math.log(4)  # to close by 4 at unit frequency and friction
_PATIENCE, _PATIENCE_SECONDS = (25, 200), 0.5  # in such times
_USUAL = 5  # of them, which is what most measurements take
_MOST_STEPS = 100_000
_PAIRS = (8, 16)
_SLOW = 2.0  # times a Gaussian's, from which more friction is tried
_CLEAR_GAIN = 0.7  # in the time. More friction also slows the chains' exploration.
_ATTEMPTS = 4
_MIXING = 0.5  # of the warm-up's mixing time. Chains start from its draws, and so have little to forget.
# Distances, in units of that between independent draws, at which the clock starts and stops. Two chains that
# straddle a kink are kicked apart, so they stay a distance apart that falls only with the step.
_SMOOTH, _KINKED = (1 / 4, 1 / 64), (1 / 2, 1 / 8)


class Contraction(NamedTuple):
    settings: LadderSettings  # with the friction and the step at which it was measured
    time: float  # for the distance to close by a factor of 4
    met: bool

    @property
    def brisk(self) -> bool:
        return self.met and self.time < SLOW_UNITS * self.settings.step_size

    def no_quicker_than(self, mixing_time: float) -> "Contraction":
        """A few pairs may meet by luck, where chains seldom cross between two regions."""
        return self._replace(time=max(self.time, _MIXING * mixing_time))


def measure_contraction(context: Context, estimator: Estimator, stable: Stable) -> Contraction:
    """More friction is tried while pairs close slowly, and a shorter step while some never meet."""
    best = latest = _measure(context, stable.settings, stable.draws)
    least, most = context.geometry.curvatures
    for attempt in range(1, _ATTEMPTS):
        settings = latest.settings
        if best.met and (latest is not best or best.time < _SLOW * _GAUSSIAN_TIME / math.sqrt(least)):
            break
        if not best.met and (attempt == _ATTEMPTS - 1 or estimator.friction or context.roughness.kinked):
            settings = settings.changed(step_size=settings.step_size / 3)
        elif estimator.friction is None:  # pairs part where the posterior curves, which is across a ridge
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
    # Of pairs that never meet nothing can be learnt; the others still give workable lengths.
    time = _closing_time(marks * settings.step_size, distances[met], *ends) if met.any() else 0.0
    return Contraction(settings, max(time, natural), bool(met.all()))


def _closing_time(times: np.ndarray, distances: np.ndarray, near: float, nearer: float) -> float:
    """From the root mean square distance, which is what bounds the variance of a level difference."""
    # Each pair's clock starts when it is last a typical distance apart, so that the way in does not count.
    envelope = np.maximum.accumulate(distances[:, ::-1], axis=1)[:, ::-1]
    zero = np.array([times[max(np.sum(row > near) - 1, 0)] for row in envelope])
    lags = np.linspace(0, 1, 400) ** 2 * times[-1]
    aligned = np.array(
        [np.interp(start + lags, times, row) for start, row in zip(zero, envelope, strict=True)]
    )
    spread = np.sqrt(np.mean(aligned**2, axis=0))
    closed = min(np.sum(spread > spread[0] * nearer / near), len(lags) - 1)
    return float(lags[closed]) / math.log(near / nearer, 4)
