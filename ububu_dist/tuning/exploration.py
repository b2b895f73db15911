"""The pilot's first stage: let chains spread out, fit the whitening, and find a stable step."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from ububu_dist.errors import NumericalError
from ububu_dist.geometry.refinement import refined
from ububu_dist.job.options import Estimator, LadderSettings
from ububu_dist.models.advice import support_remedy
from ububu_dist.sampling.batch import BlowUp
from ububu_dist.tuning import probes
from ububu_dist.tuning.laboratory import Laboratory
from ububu_dist.tuning.readout import with_readout

# UBU is stable while step·√curvature stays below about 2.
TYPICAL_STEP = 1.2
_EXTREME_STEP = 1.8
_RUN_OVER_PILOT = 1000  # how many times more states the run visits than are measured here
_HORIZON = 20  # in periods of the slowest direction over 2π
_MARKS = 8
_MOST_STEPS = 5000
_REFINEMENTS = 5
_ATTEMPTS = 14
_CHEAP_SECONDS = 3e-4
_KICK_LIMIT = 5.0  # times the velocity's sd. A Gaussian's kicks reach it only beyond 4 sds.
_INSIDE_SHARE = 0.98  # of the draws of chains that rebound
_STIFF_SHARE = 0.99  # of draws, which a tamed step must survive


class Exploration(NamedTuple):
    """Draws from roughly the posterior, in the coordinates of this lab."""

    lab: Laboratory
    draws: np.ndarray  # [chains, marks, dimension]
    highest_potential: float
    step_size: float
    kick_limit: float | None

    def points(self, most: int) -> np.ndarray:
        """Some of the draws, from as many chains as may be."""
        latest = islice((z for mark in self.draws.swapaxes(0, 1)[::-1] for z in mark), most)
        return np.array(list(latest))


def rebounds(lab: Laboratory, estimator: Estimator) -> bool:
    if estimator.rebound is not None:
        return estimator.rebound
    # A solver may fail at scattered points that no inspection meets.
    return (lab.roughness.walled or lab.target.opaque) and not estimator.method.laplace_base


def level_zero(
    lab: Laboratory,
    estimator: Estimator,
    step_size: float,
    friction: float,
    kick_limit: float | None,
    steps: int,
) -> LadderSettings:
    """For chains that only burn in, with exact gradients whatever the run will use."""
    return LadderSettings(
        gradients="exact",
        burn_in=steps,
        burn_in_per_level=0,
        samples=1,
        step_size=step_size,
        friction=friction,
        kick_limit=kick_limit,
        rebound=rebounds(lab, estimator),
        thinning=1 if lab.cost.thinned_seconds or estimator.thinning else None,
        # These two are as in the run, so that it shares their compiled code.
        control_variates=estimator.control_variates,
        quantiles=tuple(estimator.quantiles or ()),
        dtype=lab.dtype,
    )


def explore(lab: Laboratory, estimator: Estimator, chains: int) -> Exploration:
    given = None if estimator.method.laplace_base else estimator.step_size
    # A step from the user is meant for the Laplace coordinates.
    refinements = _REFINEMENTS * (
        estimator.step_size is None and lab.geometry.kind in ("dense", "diagonal", "transport")
    )
    rebound = rebounds(lab, estimator)
    tamed = lab.geometry.kind == "transport" or rebound  # the gradient grows without bound near an edge
    limit = estimator.kick_limit or (_KICK_LIMIT if tamed else None)
    step_size = given or 0.7 / np.sqrt(lab.geometry.curvatures[1])
    outside = 0
    for _ in range(_ATTEMPTS):
        try:
            draws = _walk(lab, estimator, step_size, limit, chains)
        except BlowUp:
            if given:
                raise
            step_size /= 3
            continue
        points = draws.reshape(-1, lab.target.dimension)
        potentials, gradients = lab.evaluate(points)
        inside = np.isfinite(potentials) & np.isfinite(gradients).all(axis=1)
        if rebound and not inside.all() and inside.mean() > _INSIDE_SHARE:
            rows = np.where(inside, np.arange(len(inside)), inside.argmax())
            points, potentials, gradients = points[rows], potentials[rows], gradients[rows]
            draws = points.reshape(draws.shape)
        if not np.isfinite(potentials).all():
            # An unstable step flings chains to where the density overflows; a shorter one does not.
            if (outside := outside + 1) > 2 or given:
                raise NumericalError(
                    "Pilot chains at level 0 reached points where the log density is not finite. "
                    + "Use a smaller step_size. " * bool(given)
                    + support_remedy(lab.target)
                )
            step_size /= 3
            continue
        if given:
            _check_given_step(lab, potentials, given)
            return Exploration(lab, draws, potentials.max(), given, limit)
        stiffness = lab.stiffness(
            points if lab.cost.seconds < _CHEAP_SECONDS else draws[:, -2:].reshape(-1, draws.shape[2])
        )
        if _too_long(step_size, stiffness, potentials, lab.target.dimension):
            step_size = np.clip(
                TYPICAL_STEP / np.sqrt(stiffness.max() + 1e-300), step_size / 8, step_size / 2
            )
            continue
        if refinements and (geometry := refined(lab.geometry, points, gradients)):
            refinements -= 1
            lab = with_readout(lab._replace(geometry=geometry), estimator)
            step_size = min(2 * step_size, 0.7 / np.sqrt(geometry.curvatures[1]))
            continue
        # Beyond a kink the gradient is bounded, so a rare draw upon one says nothing of stability.
        robust = limit is not None or lab.roughness.kinked
        step_size = _stable_step(stiffness, lab.geometry.curvatures[1], robust)
        return Exploration(lab, draws, potentials.max(), step_size, limit)
    raise NumericalError(
        f"No stable step was found, down to step_size = {step_size:.1e}: the posterior's scale changes too "
        "much from place to place. Tighten very vague priors, and leave precondition and gradients at their "
        f"defaults. {support_remedy(lab.target)}"
    )


def _walk(
    lab: Laboratory, estimator: Estimator, step_size: float, kick_limit: float | None, chains: int
) -> np.ndarray:
    frequency = np.sqrt(lab.geometry.curvatures[0])
    steps = np.clip(_HORIZON / frequency / step_size, _HORIZON, _MOST_STEPS)
    marks = np.ceil(steps * np.linspace(0.35, 1, _MARKS)).astype(int)
    start = np.zeros((chains, lab.target.dimension))
    settings = level_zero(lab, estimator, step_size, estimator.friction or frequency, kick_limit, marks[-1])
    keys, options = lab.bench.keys(chains), {"settings": settings, "sizing": lab.sizing}
    lab.prepare(probes.compile_ladder, keys[: lab.sizing.batch], **options)
    return lab.measure(probes.walk, keys, start, marks=marks, **options)[0].astype(np.float64)


def _check_given_step(lab: Laboratory, potentials: np.ndarray, step_size: float) -> None:
    """Where the gradient is bounded, unstable chains stay finite, and yet are of no use."""
    at_centre = lab.evaluate(np.zeros((1, lab.target.dimension)))[0][0]
    if np.median(potentials) - at_centre > 100 + 10 * lab.target.dimension:
        raise NumericalError(
            f"Pilot chains at level 0 are unstable with step_size = {step_size:.3g}. Use a smaller step, "
            "or leave step_size out for the pilot to choose."
        )


def _too_long(step_size: float, stiffness: np.ndarray, potentials: np.ndarray, dimension: int) -> bool:
    """Whether some chain was unstable, so that the draws are not to be believed."""
    flung = potentials.max() - np.median(potentials) > 30 + 10 * np.sqrt(dimension)
    return bool(flung or step_size * np.sqrt(np.quantile(stiffness, 0.99, method="higher")) > 2)


def _stable_step(stiffness: np.ndarray, at_mode: float, robust: bool) -> float:
    """A step that suits the typical curvature and, unless `robust`, survives the greatest in a run."""
    typical = max(np.median(stiffness), at_mode)
    if robust:
        stiff = max(np.quantile(stiffness, _STIFF_SHARE), typical)
        return float(min(TYPICAL_STEP / np.sqrt(typical), _EXTREME_STEP / np.sqrt(stiff)))
    logs = np.sort(np.log(np.maximum(stiffness, 1e-3 * at_mode)))
    top = logs[-max(len(logs) // 16, 2) :]
    # The upper tail of log curvature, extended as an exponential one. Halved, as it usually bends down.
    extreme = top[0] + np.mean(top[1:] - top[0]) * (np.log(len(top)) + np.log(_RUN_OVER_PILOT) / 2)
    return float(min(TYPICAL_STEP / np.sqrt(typical), _EXTREME_STEP * np.exp(-max(extreme, logs[-1]) / 2)))
