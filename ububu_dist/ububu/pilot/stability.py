"""Finds the longest step that the posterior's curvature allows, and the limit for tamed kicks."""

import math
from typing import Any, NamedTuple

import numpy as np

from ububu_dist.density.advice import support_remedy
from ububu_dist.errors import NumericalError
from ububu_dist.job.options import Estimator, LadderSettings
from ububu_dist.ububu.pilot import probes
from ububu_dist.ububu.pilot.context import Context
from ububu_dist.ububu.worker.batch import BlowUp

# Limits on step·√curvature, at the median draw and at the `_STIFF_SHARE` quantile of the curvature. UBU is
# stable up to about 2. Tamed kicks protect the chains at the remaining draws.
_TYPICAL_STEP, _EXTREME_STEP = 1.2, 1.8
_STIFF_SHARE = 0.99
_MEASURED, _MEASURING_SECONDS = (16, 256), 0.1  # the draws at which curvature is measured, and the time
_KICK_LIMIT = 5.0  # times a typical kick's largest entry, or the velocity's sd if that is greater
_CHAINS, _MARKS = 8, 8  # if no warm-up gives draws: the level-0 chains to run, and the draws from each
_HORIZON = 20  # the length of those chains, in periods of the slowest direction divided by 2π
_MOST_STEPS = 5000
_ATTEMPTS = 8
# The most that U may exceed its value at the centre, as (nats, nats per coordinate): for a usable draw, and
# for a draw with the job's own step size.
_TYPICAL_RISE, _FLUNG_RISE = (30, 3), (100, 10)


class Stable(NamedTuple):
    draws: np.ndarray  # rows of z
    settings: LadderSettings  # of chains that only burn in
    gaussian: bool = False  # the posterior is so close to a standard Gaussian that nothing need be measured


def find_stable(
    context: Context, estimator: Estimator, draws: np.ndarray | None, gaussian: bool = False
) -> Stable:
    """Choose a stable step size. If `draws` is None, chains are first run from the centre to get some."""
    least, most = context.geometry.curvatures
    exact, rebound = not estimator.method.laplace_base, estimator.rebound
    if rebound is None:  # a solver may fail at scattered points that the set-up did not find
        rebound = exact and (context.roughness.walled or context.target.opaque)
    tamed = exact and (rebound or draws is not None)
    settings = LadderSettings(
        **_kind_of_gradient(context, estimator),
        burn_in=_MOST_STEPS,
        burn_in_per_level=0,
        samples=1,
        step_size=0.7 / np.sqrt(most),
        friction=estimator.friction or np.sqrt(least),
        kick_limit=estimator.kick_limit or (_KICK_LIMIT if tamed else None),
        rebound=rebound,
        thinning=1 if context.cost.thinned_seconds or estimator.thinning else None,
        # These two are as in the run, so that it shares their compiled code.
        control_variates=estimator.control_variates,
        quantiles=tuple(estimator.quantiles or ()),
        dtype=context.dtype,
    )
    if gaussian:
        return Stable(context.normals(_CHAINS * _MARKS), settings.changed(step_size=_TYPICAL_STEP), True)
    keys = context.workers.keys(_CHAINS)
    context.prepare(probes.compile_ladder, keys, settings=settings, sizing=context.sizing)
    draws = _spread_out(context, settings) if draws is None else draws
    count = int(np.clip(_MEASURING_SECONDS / (probes.POWER_STEPS * context.sizing.step_seconds), *_MEASURED))
    stiffness, steepness = context.stiffness(draws[:count])
    if not stiffness.size:
        raise _no_stable_step(context)
    typical, stiff = np.maximum(np.quantile(stiffness, [0.5, _STIFF_SHARE], method="higher"), most)
    step_size = min(_TYPICAL_STEP / np.sqrt(typical), _EXTREME_STEP / np.sqrt(stiff))
    suited, step_size = step_size, (exact and estimator.step_size) or step_size
    if tamed and estimator.kick_limit is None:
        settings = settings.changed(
            kick_limit=np.rint(_KICK_LIMIT * max(step_size * np.median(steepness), 1))
        )
    settings = settings.changed(step_size=step_size)
    if step_size > suited and len(_walk(context, settings, _FLUNG_RISE)) < _CHAINS * _MARKS / 2:
        raise NumericalError(
            f"Chains at level 0 are unstable with step_size = {step_size:.3g}. Use a smaller step, such as "
            f"{suited:.2g}, or leave step_size out for the pilot to choose."
        )
    return Stable(draws, settings)


def _kind_of_gradient(context: Context, estimator: Estimator) -> dict[str, Any]:
    """A surrogate's minibatches; and for any other model exact gradients, whatever the run will use."""
    if (minibatch := context.target.minibatch) is None:
        return {"gradients": "exact"}
    return {
        "gradients": "svrg",
        "expanded": True,
        "minibatch": minibatch,
        "gradient_noise": context.target.gradient_noise,
        # The passes over all the rows then cost about as much as the steps between them.
        "anchor_every": estimator.anchor_every
        or math.ceil(context.target.untransformed(context.target.arrays)[0].row_count() / minibatch),
    }


def _spread_out(context: Context, settings: LadderSettings) -> np.ndarray:
    for _ in range(_ATTEMPTS):
        if len(draws := _walk(context, settings, _TYPICAL_RISE)) > 0.9 * _CHAINS * _MARKS:
            return draws
        settings = settings.changed(step_size=settings.step_size / 3)
    raise _no_stable_step(context)


def _walk(context: Context, settings: LadderSettings, rise: tuple[int, int]) -> np.ndarray:
    """Run chains from the centre, and return the draws at which U has risen by less than `rise`."""
    steps = _HORIZON / np.sqrt(context.geometry.curvatures[0]) / settings.step_size
    marks = np.ceil(np.clip(steps, _HORIZON, _MOST_STEPS) * np.linspace(0.35, 1, _MARKS)).astype(int)
    keys, start = context.workers.keys(_CHAINS), np.zeros((_CHAINS, context.target.dimension))
    try:
        visited, _ = context.measure(
            probes.walk, keys, start, marks=marks, settings=settings, sizing=context.sizing
        )
    except BlowUp:
        return start[:0]
    draws = np.concatenate(visited.swapaxes(0, 1)[::-1], dtype=np.float64)
    level = context.evaluate(np.vstack([start[0], draws]))[0]
    # Where the gradient is bounded or tamed, unstable chains stay finite, and yet are of no use.
    return draws[level[1:] < level[0] + rise[0] + rise[1] * context.target.dimension]


def _no_stable_step(context: Context) -> BlowUp:
    return BlowUp(
        "No stable step was found: the posterior's scale changes too much from place to place. Tighten very "
        "vague priors, and leave precondition and gradients at their defaults. "
        + support_remedy(context.target)
    )
