"""The set-up's policy: what is tried, in what order, and which result is kept. Read it from top to bottom.

1. `explore` finds the posterior in the cheapest map, and runs the checks. Every call begins with it. A model
   with many rows is explored through a surrogate (`surrogates.py`), or else by `explore_for_approx`.
2. For `sample`, `choose_draws` runs HMC in that map, and fits a costlier one only if the chains go badly.
3. For `estimate`, `choose_run` pilots coupled chains, and fits a costlier map if that would repay its cost.

Seconds here are counted, for one core, so the decisions are the same on every machine and pool.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ububu_dist.base.streams import Stream
from ububu_dist.density.build import as_fitted
from ububu_dist.density.interface import ROWS, LogDensity
from ububu_dist.diagnostics import checks
from ububu_dist.diagnostics.checks import CHECKS, CHECKS_FOR_DRAWS, GRADIENT_DRAWS, Finding, Findings
from ububu_dist.diagnostics.modes import OtherMode
from ububu_dist.errors import NumericalError
from ububu_dist.inference.sample.draws import Drawn
from ububu_dist.job.options import DEFAULT_ESS, Estimator
from ububu_dist.mcmc.convergence import spread
from ububu_dist.modes.survey import Survey
from ububu_dist.transforms import propriety
from ububu_dist.transforms.fit import Fit
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.linear.warmup import WARMUP_ESS, Show
from ububu_dist.transforms.maps import (
    LOW_RANK,
    WARMUP_GRADIENTS,
    Map,
    completed,
    first_map,
    later_maps,
    near_gaussian,
    skips_warm_up,
)
from ububu_dist.transforms.refusals import Improper, check_moved
from ububu_dist.transforms.reuse import draws_of, reused
from ububu_dist.ububu.worker.pool import Pool

if TYPE_CHECKING:
    from ububu_dist.ububu.pilot.candidate import Candidate
    from ububu_dist.ububu.pilot.outcome import Tuned

Stage = Callable[[str], AbstractContextManager[Any]]  # tells the user what is being done

_DRAWS_WARMUP_ESS = 70  # enough for a metric. An estimate needs more, since it checks itself against them.
_LONG_WARMUP_SECONDS = 20.0  # a shorter one is not worth trying to avoid
_MOVES = 2  # to a mode of greater mass, at most
_GREATER = 1.0  # nats by which a mode must be greater. This is about the noise in an estimate of its mass.
_PILOT_SECONDS = 2.0  # of compiling the coupled chains and trying them
_PAYBACK = 1.3  # a better map or control variate is expected to save about three quarters of the sampling
# The error, in nats, that a surrogate may have. Maps need little accuracy. Chains that follow the surrogate
# itself need a bias well below the Monte Carlo error of a default run, which is 0.03 posterior sds.
FOR_MAPS, FOR_DRAWS = 0.3, 0.01
_ASKED = 'The job says fallback = "always". Remove that for an unbiased answer.'


def explore(
    density: LogDensity,
    estimator: Estimator,
    seed: int,
    show: Show | None = None,
    for_draws: bool = False,
    starts: np.ndarray | None = None,
    earlier: Geometry | None = None,
) -> Findings:
    """Find the posterior, fit a first map, and run the checks on its draws.

    Several modes are warped into one (`density/warped.py`). If the model is too large for that, the map is
    fitted at the mode of greatest mass.

    Args:
        density: The model.
        estimator: The job's options, which may ask for a kind of map.
        seed: The job's.
        show: Called with the draws so far, from time to time.
        for_draws: Do only what plain draws need, which is a shorter warm-up and fewer checks.
        starts: A row of x for each chain. By default they are scattered about the model's start.
        earlier: The map of a similar posterior. It is kept if it serves, and otherwise gives the starts.

    Raises:
        NumericalError: The posterior is improper, or the chains could not move.
    """
    random = np.random.default_rng([int(Stream.WARMUP), seed])
    aim, wanted = (_DRAWS_WARMUP_ESS, CHECKS_FOR_DRAWS) if for_draws else (WARMUP_ESS, CHECKS)
    left = np.zeros((0, density.dimension))  # a draw from the mode that the chains have just left
    with np.errstate(all="ignore"), propriety.explaining(density):
        may_keep = estimator.precondition == "auto" and not skips_warm_up(density, estimator)
        kept = reused(earlier, density, random, aim) if earlier and may_keep else None
        starts = draws_of(earlier, density, random) if earlier and not kept else starts
        for moves in range(_MOVES + 1):
            fit = (
                kept if kept and not moves else first_map(density, estimator, starts, seed, random, show, aim)
            )
            check_moved(density, fit.x)
            suspects = left if fit.abandoned is None else np.vstack([left, fit.abandoned])
            modes: Finding = checks.modes(density, fit._replace(abandoned=suspects), random)
            if (
                not isinstance(modes.evidence, OtherMode)
                or modes.evidence.log_mass < _GREATER
                or moves == _MOVES
            ):
                break
            starts, left = np.resize(modes.evidence.draws[::-1], (ROWS, density.dimension)), fit.x[:1]
        warp, notes = None, tuple[str, ...]()
        if isinstance(found := modes.evidence, Survey) and not found.is_where(fit):
            warp, notes = None if found.is_plain else found.warp(), found.notes(density)
            density = as_fitted(density, warp.to_arrays() if warp else {})
            fit = first_map(density, estimator, found.starts(random), seed, random, None, aim)
        findings = Findings.of(fit, [modes, *(check(density, fit, random) for check in wanted)])
        fit = completed(density, estimator, findings.fit, findings.tails.long, random, aim)
        return findings._replace(fit=fit, warp=warp, notes=notes)


def explore_for_approx(
    density: LogDensity, estimator: Estimator, seed: int, stage: Stage
) -> "Explored | None":
    """Prepare approximate gradients, if the job leaves the choice open and they would be quicker.

    They suit a costly model that cannot be split into rows, if its posterior is close to Gaussian and passes
    every check. They need no warm-up. Returns None for any other model.
    """
    left_open = estimator.gradients == estimator.precondition == "auto" and estimator.step_size is None
    if not (density.opaque and left_open and estimator.allows("approx")) or skips_warm_up(density, estimator):
        return None
    if WARMUP_GRADIENTS * density.row_seconds() < _LONG_WARMUP_SECONDS:
        return None
    random = np.random.default_rng([int(Stream.WARMUP), seed, 1])
    # After any failure the warm-up runs, and explains it.
    with stage("Finding the mode"), np.errstate(all="ignore"), suppress(NumericalError):
        if fit := near_gaussian(density, random):
            findings = Findings.of(fit, [check(density, fit, random) for check in (checks.modes, *CHECKS)])
            if findings.all_clear():
                return Explored(density, findings, estimator.model_copy(update={"gradients": "approx"}), seed)
    return None


class Explored(NamedTuple):
    """A model after `explore`, with the means to fit further maps."""

    density: LogDensity
    findings: Findings
    estimator: Estimator
    seed: int
    run: Callable[[Callable[[LogDensity], Any]], Any] | None = None  # calls a function of the model elsewhere
    stage: Stage = nullcontext

    def options(self) -> list[Map]:
        return later_maps(self.density, self.estimator, self.findings.fit)

    def fitted(self, option: Map, before: Fit, number: int = 0) -> Fit:
        work = partial(_fit, option, before, self.seed, number)
        with self.stage(option.stage):
            compute = partial(self.run, work) if self.run else partial(work, self.density)
            return self.density.usage.journal.result(
                (option.stage, before, number, self.density.fitted), compute
            )


def _fit(option: Map, before: Fit, seed: int, number: int, density: LogDensity) -> Fit:
    return option.fit(density, before, np.random.default_rng([int(Stream.MAPS), seed, number]))


def choose_draws(
    explored: Explored, ess: float, draw: Callable[[Fit, float | None], Drawn | None]
) -> tuple[Fit, Drawn]:
    """Take plain draws in the cheapest map in which they pass their checks.

    Args:
        explored: The model.
        ess: What the draws should be worth.
        draw: Takes a map, and the seconds that the next map would cost, if there is one. It returns None as
            soon as it sees that sound draws would take longer than that.

    Returns:
        The map, and the draws. If no map gives sound draws, they are the least flawed ones.
    """
    density, first = explored.density, explored.findings.fit

    def flaws(fit: Fit) -> tuple[int, float]:
        return len(fit.doubts), fit.hides(ess) * fit.hidden

    fit, tried = first, None
    for number, option in enumerate(explored.options()):
        # Only the set-up can show that chains miss the narrow end of a funnel. Their own draws look sound.
        adequate = not fit.hides(ess) and fit.settled
        if adequate and fit is not tried:
            tried = fit
            if drawn := draw(fit, None if fit is first and fit.unrivalled else option.seconds(density)):
                return fit, drawn
        try:
            fit = min(explored.fitted(option, fit, number), fit, key=flaws)
        except NumericalError as error:
            if isinstance(error, Improper) and option.judges_propriety and not adequate:
                raise
    drawn = draw(fit, None)
    assert drawn is not None
    return fit, drawn


def choose_run(explored: Explored, pool: Pool) -> "Tuned":
    """Choose the map, the control variates and the kind of chains for an estimate, and size its run.

    A costlier option is tried if it could save more time than it takes, or if the best so far is not trusted.

    Raises:
        NumericalError: The posterior is improper; or coupled chains fail, and the job forbids the fallback.
    """
    from ububu_dist.density.traced.minibatches import check_split
    from ububu_dist.density.traced.target import to_jax
    from ububu_dist.ububu.pilot.allocation import MOST_SECONDS, run_seconds
    from ububu_dist.ububu.pilot.candidate import Pilot
    from ububu_dist.ububu.pilot.coupled import Coupled
    from ububu_dist.ububu.pilot.fallback import Fallback
    from ububu_dist.ububu.pilot.outcome import MOST_SET_UPS, freeze, set_up_seconds

    model, estimator, first = to_jax(explored.density), explored.estimator, explored.findings.fit
    if model.solves:
        model.time_at(first.x[0])
    if estimator.gradients == "svrg":
        check_split(model, first.x[:GRADIENT_DRAWS], spread(first.x))
    pilot = Pilot.begin(pool, model, explored.findings, estimator, explored.seed)
    cause = explored.findings.roughness.fault or (_ASKED if estimator.fallback == "always" else None)
    # A run whose length the job sets tends to be extended, so it takes the finer control variates anyway.
    sized = estimator.sets_size and not estimator.target_ess

    def falling_back(fit: Fit, cause: str) -> "Candidate":
        if not estimator.fallback:
            raise NumericalError(f"{cause} For an answer by Metropolised chains, set fallback = true.")
        return Fallback(pilot, explored.fitted(LOW_RANK, fit) if fit.z is None else fit, cause)

    def candidate(fit: Fit, finer: bool) -> "Candidate":
        return falling_back(fit, cause) if cause else Coupled(pilot, fit, finer)

    def pays(seconds: float) -> bool:
        """Whether the sampling, as forecast, is long enough to repay an option that takes this long."""
        stake = run_seconds(best.forecast(), estimator) if sized else best.forecast().needed_seconds()
        if not estimator.sets_size:
            stake = min(stake, max(MOST_SECONDS, MOST_SET_UPS * set_up_seconds(best)))
        return stake > _PAYBACK * (seconds + _PILOT_SECONDS)

    best, fitting = candidate(first, finer=sized), first.seconds
    if not sized and best.trusted() and pays(2 * set_up_seconds(best, pilot_only=True)):
        best = _better(best, best.refined())
    for number, option in enumerate(explored.options()):
        if best.trusted() and (first.unrivalled or not pays(option.seconds(model))):
            continue
        try:
            fit, fitting = explored.fitted(option, best.fit, number), fitting + option.seconds(model)
            best = _better(best, candidate(fit, finer=sized or estimator.target_ess is not None))
        except NumericalError as error:
            if isinstance(error, Improper) and option.judges_propriety and not best.trusted():
                raise
    return freeze(falling_back(best.fit, fault) if (fault := best.fault()) else best, fitting)


def _better(first: "Candidate", second: "Candidate") -> "Candidate":
    """A trusted candidate wins; then one with fewer flaws; then the quicker to reach the wanted ESS."""
    if first.trusted() != second.trusted():
        return first if first.trusted() else second
    first, second = sorted((first, second), key=_flaws)
    if not first.trusted() and _flaws(first) < _flaws(second) and not first.fault():
        return first  # the other need not be piloted
    return min(first, second, key=_score)


def _flaws(candidate: "Candidate") -> tuple[int, float, bool]:
    """Worst first. A floor that the wanted errors would not show is no reason to take a slower map."""
    return (
        len(candidate.fit.doubts),
        candidate.floored(DEFAULT_ESS) * candidate.fit.hidden,
        candidate.diverged,
    )


def _score(candidate: "Candidate") -> tuple[float, ...]:
    """Between two with faults, it is the better map for Metropolised chains."""
    from ububu_dist.ububu.pilot.allocation import score_seconds

    doubts, hidden, diverged = _flaws(candidate)
    if candidate.fault():
        return 1, doubts, hidden, candidate.fit.mixing_time
    seconds = score_seconds(candidate.forecast(), candidate.pilot.estimator)
    return 0, len(candidate.doubts()), hidden, diverged, seconds
