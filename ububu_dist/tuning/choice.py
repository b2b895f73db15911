"""The choice among maps and control variates, by one score; and what is then frozen for the run."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ububu_dist.errors import NumericalError
from ububu_dist.geometry.chains import spread
from ububu_dist.geometry.exploration import Findings
from ububu_dist.geometry.fit import Fit
from ububu_dist.geometry.geometry import Geometry
from ububu_dist.geometry.maps import TRANSPORT, Map, later_maps
from ububu_dist.geometry.refusals import Improper
from ububu_dist.job.options import Estimator, Settings
from ububu_dist.models.gradient_check import check_gradient, check_split
from ububu_dist.models.target import Target
from ububu_dist.multilevel.plan import check_size
from ububu_dist.multilevel.records import Calibration
from ububu_dist.multilevel.sizing import Sizing
from ububu_dist.sampling.pool import Pool
from ububu_dist.streams import Stream
from ububu_dist.tuning.allocation import LEAST_SECONDS, MOST_SECONDS
from ububu_dist.tuning.decay import check_decay, steepest_level_decay
from ububu_dist.tuning.grids import with_grid
from ububu_dist.tuning.outputs import classify_outputs
from ububu_dist.tuning.pilot import Candidate, Pilot
from ububu_dist.tuning.precision import rounding_floor
from ububu_dist.tuning.workers import PilotWorkers

Runner = Callable[[Callable[[Target], Any]], Any]  # calls a function of the model, here or on a GPU

# All of these are counted seconds of one core.
_MOST_SET_UPS = 3  # a costly model's default run may take this many times its set-up
_PILOT_SECONDS = 2.0  # of compiling a ladder and trying it
_PAYBACK = 2.0  # a change is expected to save about half of the sampling
_GRADIENT_CHECKS = 4


class Tuned(NamedTuple):
    settings: Settings
    sizing: Sizing
    geometry: Geometry
    calibration: Calibration
    steepest_level_decay: float  # the greatest φ_N that the pilot's checks allow a run

    @property
    def skewed(self) -> bool:
        return bool(self.calibration.readout.skews)


def choose(
    model: Target, findings: Findings, estimator: Estimator, seed: int, pool: Pool, run: Runner | None = None
) -> Tuned:
    """A dearer option is tried if it can save more than it costs, or the best so far is not to be trusted."""
    if model.solves:
        model.host.time_at(findings.fit.x[0])
    kinds = classify_outputs(model, findings.fit.x)
    pilot = Pilot(PilotWorkers(pool, seed), model, estimator, findings, kinds)
    # Such a run tends to be extended, so it takes the finer control variates however brief it is.
    sized = bool(estimator.chains or estimator.replicates or estimator.minutes) and not estimator.target_ess

    def pays(seconds: float) -> bool:
        """Where the job sets the run's length, a better choice makes more of it."""
        stake = best.forecast.run_seconds() if sized else best.forecast.needed_seconds()
        return stake > _PAYBACK * (seconds + _PILOT_SECONDS)

    best, fitting = Candidate(pilot, findings.fit, finer=sized), 0.0
    if not sized and best.trusted and pays(0):
        best = _better(best, best.refined())
    for number, option in enumerate(later_maps(model, estimator, findings.fit)):
        if best.trusted and not pays(option.seconds(model)):
            continue
        fitting += option.seconds(model)
        try:
            fit = (run or (lambda work: work(model)))(partial(_fitted, option, best.fit, seed, number))
            best = _better(best, Candidate(pilot, fit, finer=sized or estimator.target_ess is not None))
        except NumericalError as error:
            # The mode search is no judge, since a funnel can look flat to it.
            if isinstance(error, Improper) and option is TRANSPORT and not best.trusted:
                raise
    return _frozen(best, fitting)


def _fitted(option: Map, before: Fit, seed: int, number: int, model: Target) -> Fit:
    return option.fit(model, before, np.random.default_rng([int(Stream.MAPS), seed, number]))


def _better(first: Candidate, second: Candidate) -> Candidate:
    """The score is the counted time to the ESS that is wanted."""
    if first.trusted != second.trusted:
        return first if first.trusted else second
    return min(first, second, key=_score)


def _score(candidate: Candidate) -> tuple[int, float, float]:
    hidden = 0 if candidate.trusted else candidate.fit.hidden
    return len(candidate.doubts), hidden, candidate.forecast.needed_seconds()


def _size(candidate: Candidate, set_up: float, fitting: float, hopeless: bool) -> Settings:
    """The seconds are of the set-up's gradients, and of `fitting` later maps.

    If the run is `hopeless`, more chains would mend nothing.
    """
    forecast = candidate.forecast
    if forecast.estimator.minutes is not None:  # `duration.py` sizes it, once the workers have been timed
        return forecast.sized(*[60 * forecast.estimator.minutes] * 2)
    if forecast.estimator.target_ess is not None:
        return forecast.sized()
    # Small runs take about twice their count, since they compile for their deep tails.
    least = LEAST_SECONDS if hopeless else max(LEAST_SECONDS, set_up, fitting / 2)
    most = least if hopeless else max(MOST_SECONDS - fitting, _MOST_SET_UPS * set_up, least)
    return forecast.sized(least, most)


def _frozen(best: Candidate, fitting: float) -> Tuned:
    pilot = best.pilot
    model, findings, variances = pilot.model, pilot.findings, best.forecast.variances
    context, _, rounding, contraction = best.probed
    context = context.thinned(best.forecast.settings.thinning)
    if variances.draws is not None:
        draws = variances.draws if best.fit.z is None else np.vstack([variances.draws, best.fit.z])
        context = with_grid(context, draws)
    where = best.fit.x[:_GRADIENT_CHECKS], spread(best.fit.x)
    unconfirmed = check_gradient(model.host, *where)  # it passed near the start, which may lie far from here
    if pilot.estimator.gradients == "svrg":
        check_split(model.host, *where)

    spent = pilot.workers.gradient_evaluations + model.host.gradient_evaluations
    model.host.release()
    # Only a map that is to be trusted clears the warm-up's doubts.
    doubts = (*findings.notices, *(best.doubts or (() if best.trusted else findings.fit.doubts)))
    hopeless = bool(findings.tails.heavy.all()) or any(notice.code == "not-mixing" for notice in doubts)
    set_up = spent * min(context.sizing.step_seconds, model.host.row_seconds)
    settings = _size(best, set_up, fitting, hopeless)
    check_size(settings)
    drawn_in = best.fit.geometry.tails is not None
    doubts += findings.tails.notices(model.layout, bool(settings.quantiles), drawn_in)
    doubts += check_decay(settings, contraction.time, best.forecast.decay)

    readout, sd = context.readout, variances.posterior_sd
    error = findings.roughness.error + best.fit.hidden / 2  # in sds
    floor = rounding_floor(context.dtype, np.zeros(model.outputs), np.ones(1), rounding) + error
    readout = readout._replace(
        grid=readout.grid and readout.grid._replace(floor=floor),
        mean_coefficient=variances.coefficients[0],
        square_coefficient=variances.coefficients[1],
        shift_coefficient=variances.coefficients[2],
        rounding=rounding_floor(context.dtype, readout.centre, sd, rounding) + error * sd,
        mismatch=error * sd if error else None,
    )
    return Tuned(
        settings,
        context.sizing,
        context.geometry,
        Calibration(readout, (*doubts, *unconfirmed), float(spent)),
        steepest_level_decay(settings, contraction.time, best.forecast.decay),
    )
