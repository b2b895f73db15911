"""The choice among maps, control variates and kinds of chain, by one score; and what is then frozen."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ububu_dist.base.streams import Stream
from ububu_dist.density.fingerprint import at_draws
from ububu_dist.density.gradient_check import check_gradient, check_split
from ububu_dist.density.traced.target import Target
from ububu_dist.errors import NumericalError
from ububu_dist.inference.policy import Findings
from ububu_dist.job.options import DEFAULT_ESS, Estimator, Settings
from ububu_dist.mcmc.hmc import spread
from ububu_dist.transforms.fit import Fit
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.maps import LOW_RANK, TRANSPORT, Map, later_maps
from ububu_dist.transforms.refusals import Improper
from ububu_dist.transforms.sparse.fitting import field_seconds
from ububu_dist.ububu.multilevel.plan import check_size
from ububu_dist.ububu.multilevel.records import Calibration
from ububu_dist.ububu.multilevel.sizing import Sizing
from ububu_dist.ububu.pilot.allocation import LEAST_SECONDS, MOST_SECONDS, run_seconds
from ububu_dist.ububu.pilot.candidate import Candidate, Pilot
from ububu_dist.ububu.pilot.coupled import Coupled
from ububu_dist.ububu.pilot.fallback import Fallback
from ububu_dist.ububu.pilot.outputs import classify_outputs
from ububu_dist.ububu.pilot.precision import rounding_floor
from ububu_dist.ububu.pilot.workers import PilotWorkers
from ububu_dist.ububu.worker.pool import Pool

Runner = Callable[[Callable[[Target], Any]], Any]  # calls a function of the model, here or on a GPU

# All of these are counted seconds of one core.
_MOST_SET_UPS = 3  # a costly model's default run may take this many times its set-up
_LEAST_SHARE = (
    1 / 8
)  # of its set-up, that a default run samples for: more precision, at a wait that few notice
_PILOT_SECONDS = 2.0  # of compiling a ladder and trying it
_PAYBACK = 1.3  # a change is expected to save about three quarters of the sampling
_GRADIENT_CHECKS = 4
_ASKED = 'The job says fallback = "always". Remove that for an unbiased answer.'


class Tuned(NamedTuple):
    settings: Settings
    sizing: Sizing
    geometry: Geometry
    calibration: Calibration
    steepest_level_decay: float  # the greatest φ_N that the pilot's checks allow a run
    recognised: np.ndarray  # the model at some draws, by which to know it again

    @property
    def skewed(self) -> bool:
        return bool(self.calibration.readout.skews)


def choose(
    model: Target, findings: Findings, estimator: Estimator, seed: int, pool: Pool, run: Runner | None = None
) -> Tuned:
    """A dearer option is tried if it can save more than it costs, or the best so far is not to be trusted."""
    if model.solves:
        model.host.time_at(findings.fit.x[0])
    if estimator.gradients == "svrg":
        check_split(model.host, findings.fit.x[:_GRADIENT_CHECKS], spread(findings.fit.x))
    kinds = classify_outputs(model, findings.fit.x)
    findings = findings._replace(tails=findings.tails.light_in(kinds.near_bound))
    pilot = Pilot(PilotWorkers(pool, seed), model, estimator, findings, kinds)
    cause = findings.roughness.fault or (_ASKED if estimator.fallback == "always" else None)
    # Such a run tends to be extended, so it takes the finer control variates however brief it is.
    sized = estimator.sets_size and not estimator.target_ess

    def fitted(option: Map, before: Fit, number: int = 0) -> Fit:
        return (run or (lambda work: work(model)))(partial(_fitted, option, before, seed, number))

    def falling_back(fit: Fit, cause: str) -> Candidate:
        if not estimator.fallback:
            raise NumericalError(f"{cause} For an answer by Metropolised chains, set fallback = true.")
        return Fallback(pilot, fitted(LOW_RANK, fit) if fit.z is None else fit, cause)

    def candidate(fit: Fit, finer: bool) -> Candidate:
        return falling_back(fit, cause) if cause else Coupled(pilot, fit, finer)

    def pays(seconds: float) -> bool:
        """Where the job sets the run's length, a better choice makes more of it."""
        stake = run_seconds(best.forecast, estimator) if sized else best.forecast.needed_seconds()
        if not estimator.sets_size:
            stake = min(stake, max(MOST_SECONDS, _MOST_SET_UPS * _set_up_seconds(best)))
        return stake > _PAYBACK * (seconds + _PILOT_SECONDS)

    large_field = findings.fit.geometry.field is not None
    best, fitting = candidate(findings.fit, finer=sized), large_field * field_seconds(model)
    if not sized and best.trusted and pays(2 * _set_up_seconds(best, pilot_only=True)):
        best = _better(best, best.refined())
    for number, option in enumerate(later_maps(model, estimator, findings.fit)):
        # No other map has the rank for a large field, so they serve only where that fails.
        if best.trusted and (large_field or not pays(option.seconds(model))):
            continue
        fitting += option.seconds(model)
        try:
            fit = fitted(option, best.fit, number)
            best = _better(best, candidate(fit, finer=sized or estimator.target_ess is not None))
        except NumericalError as error:
            # The mode search is no judge, since a funnel can look flat to it.
            if isinstance(error, Improper) and option is TRANSPORT and not best.trusted:
                raise
    return _frozen(falling_back(best.fit, best.fault) if best.fault else best, fitting)


def _fitted(option: Map, before: Fit, seed: int, number: int, model: Target) -> Fit:
    return option.fit(model, before, np.random.default_rng([int(Stream.MAPS), seed, number]))


def _better(first: Candidate, second: Candidate) -> Candidate:
    """The score is the counted time to the ESS that is wanted."""
    if first.trusted != second.trusted:
        return first if first.trusted else second
    first, second = sorted((first, second), key=_flaws)
    if not first.trusted and _flaws(first) < _flaws(second) and not first.fault:
        return first  # the other need not be piloted
    return min(first, second, key=_score)


def _flaws(candidate: Candidate) -> tuple[int, float, bool]:
    """Worst first. A floor that the wanted errors would not show is no reason to take a slower map."""
    return (
        len(candidate.fit.doubts),
        candidate.floored(DEFAULT_ESS) * candidate.fit.hidden,
        candidate.diverged,
    )


def _score(candidate: Candidate) -> tuple[float, ...]:
    """Between two with faults, it is the better map for Metropolised chains."""
    doubts, hidden, diverged = _flaws(candidate)
    if candidate.fault:
        return 1, doubts, hidden, candidate.fit.mixing_time
    return 0, len(candidate.doubts), hidden, diverged, candidate.forecast.needed_seconds()


def _set_up_seconds(candidate: Candidate, pilot_only: bool = False) -> float:
    """Of its gradients so far."""
    workers, model, *_ = candidate.pilot
    each = min(candidate.opened.sizing.step_seconds, model.host.row_seconds)
    return each * (workers.gradient_evaluations + (not pilot_only) * model.host.gradient_evaluations)


def _size(candidate: Candidate, fitting: float, hopeless: bool) -> Settings:
    """`fitting` is the seconds of dearer maps. If the run is `hopeless`, more chains would mend nothing."""
    estimator, forecast = candidate.pilot.estimator, candidate.forecast
    if estimator.minutes is not None:  # `duration.py` sizes it, once the workers have been timed
        return forecast.sized(*[60 * estimator.minutes] * 2)
    if estimator.target_ess is not None:
        return forecast.sized()
    set_up = _set_up_seconds(candidate)
    least = LEAST_SECONDS if hopeless else max(LEAST_SECONDS, _LEAST_SHARE * (set_up + fitting))
    most = least if hopeless else max(MOST_SECONDS - fitting, _MOST_SET_UPS * set_up, least)
    return forecast.sized(least, most)


def _frozen(best: Candidate, fitting: float) -> Tuned:
    workers, model, _, findings, kinds = best.pilot
    where = best.fit.x[:_GRADIENT_CHECKS], spread(best.fit.x)
    unconfirmed = check_gradient(model.host, *where)  # it passed near the start, which may lie far from here

    doubts = (*findings.notices, *best.doubts)
    hopeless = bool(findings.tails.heavy.all() or findings.notices)
    check_size(settings := _size(best, fitting, hopeless))
    context, sizing, sd, rounding, bias, notices, steepest = best.ready(settings)
    doubts += findings.tails.notices(
        model.layout, bool(settings.quantiles), best.fit.geometry.tails is not None
    )

    readout, bias = context.readout, bias + findings.other_mode + best.fit.hidden / 2
    floor = rounding_floor(context.dtype, np.zeros(model.outputs), np.ones(1), rounding) + bias
    readout = readout._replace(
        grid=readout.grid and readout.grid._replace(floor=floor),
        rounding=rounding_floor(context.dtype, readout.centre, sd, rounding),
        bias_bound=bias * sd if bias else None,
        bounds=kinds.bounds if kinds.near_bound.any() else None,
        witness=best.witness and np.array(best.witness),
    )
    recognised = at_draws(model.host, best.fit.x)
    model.host.release()
    spent = float(workers.gradient_evaluations + model.host.gradient_evaluations)
    calibration = Calibration(readout, (*notices, *doubts, *unconfirmed), spent)
    return Tuned(settings, sizing, context.geometry, calibration, steepest, recognised)
