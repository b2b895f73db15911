"""The outcome of the pilot: the size of the run, and everything that is stored before sampling."""

from typing import NamedTuple

import numpy as np

from ububu_dist.density.fingerprint import at_draws
from ububu_dist.density.traced.target import Target
from ububu_dist.diagnostics.checks import gradient
from ububu_dist.job.options import Settings
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.ububu.multilevel.plan import check_size
from ububu_dist.ububu.multilevel.records import Calibration
from ububu_dist.ububu.multilevel.sizing import Sizing
from ububu_dist.ububu.pilot.allocation import LEAST_SECONDS, MOST_SECONDS
from ububu_dist.ububu.pilot.candidate import Candidate
from ububu_dist.ububu.pilot.precision import rounding_floor

MOST_SET_UPS = 3  # a costly model's default run may take this many times its set-up
_LEAST_SHARE = 1 / 8  # of the set-up's time: the least that a default run samples for. Few notice that wait.
_SUBSAMPLED_SECONDS = 1.0  # that least time for a model with many rows, whose set-up takes 10 s or more


class Tuned(NamedTuple):
    model: Target  # or the surrogate that was fitted to it
    settings: Settings
    sizing: Sizing
    geometry: Geometry
    calibration: Calibration
    steepest_level_decay: float  # the greatest φ_N that the pilot's checks allow a run
    recognised: np.ndarray  # the model's values at some draws, to check later that it has not changed

    @property
    def skewed(self) -> bool:
        """Whether the run has cubic control variates."""
        return bool(self.calibration.readout.skews)


def set_up_seconds(candidate: Candidate, pilot_only: bool = False) -> float:
    """The counted time of the gradients so far: the whole set-up's, or only the pilot's."""
    workers, model, *_ = candidate.pilot
    each = min(candidate.opened().sizing.step_seconds, model.row_seconds())
    return each * (workers.gradient_evaluations + (not pilot_only) * model.usage.gradients)


def _size(candidate: Candidate, fitting: float, hopeless: bool) -> Settings:
    """Size the run. `fitting` is the seconds spent on maps. If `hopeless`, more chains would not help."""
    estimator, forecast = candidate.pilot.estimator, candidate.forecast()
    if estimator.minutes is not None:  # `duration.py` sizes it, once the workers have been timed
        return forecast.sized(*[60 * estimator.minutes] * 2)
    if estimator.target_ess is not None:
        return forecast.sized()
    set_up = set_up_seconds(candidate)
    least = LEAST_SECONDS * candidate.pilot.model.usage.spare
    least = least if hopeless else max(least, _LEAST_SHARE * (set_up + fitting))
    least = max(least, _SUBSAMPLED_SECONDS * bool(candidate.pilot.model.minibatch))
    most = least if hopeless else max(MOST_SECONDS - fitting, MOST_SET_UPS * set_up, least)
    return forecast.sized(least, most)


def freeze(best: Candidate, fitting: float) -> Tuned:
    """Size the run for the chosen candidate. `fitting` is the counted seconds spent on costly maps."""
    workers, model, _, findings, kinds = best.pilot
    unconfirmed = gradient(model, best.fit, workers.random).notices
    doubts = (*findings.notices, *best.doubts())
    hopeless = bool(findings.tails.heavy.all() or findings.notices)
    check_size(settings := _size(best, fitting, hopeless))
    context, sizing, sd, rounding, bias, notices, steepest = best.ready(settings)
    doubts += findings.tails.notices(
        model.layout, bool(settings.quantiles), best.fit.geometry.traits.shortens_tails
    )

    readout, bias = context.readout, bias + findings.bias + best.fit.hidden / 2
    floor = rounding_floor(context.dtype, np.zeros(model.output_count), np.ones(1), rounding) + bias
    readout = readout._replace(
        grid=readout.grid and readout.grid._replace(floor=floor),
        rounding=rounding_floor(context.dtype, readout.centre, sd, rounding),
        bias_bound=bias * sd if bias else None,
        bounds=kinds.bounds if kinds.near_bound.any() else None,
        witness=None if (warmup := best.warmup_estimates()) is None else np.array(warmup),
    )
    recognised = at_draws(model.exact(), model.in_model(best.fit.x))
    model.release()
    spent = float(workers.gradient_evaluations + model.usage.gradients)
    calibration = Calibration(readout, (*notices, *doubts, *unconfirmed), spent, findings.notes)
    return Tuned(model, settings, sizing, context.geometry, calibration, steepest, recognised)
