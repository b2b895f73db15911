"""Runs the trials that choose the step size, and with it the chains' lengths."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ububu_dist.job.options import Estimator, LadderSettings
from ububu_dist.ububu.pilot.allocation import MOST_SECONDS, Forecast, run_seconds, step_factor
from ububu_dist.ububu.pilot.context import Context
from ububu_dist.ububu.pilot.contraction import SLOW_UNITS, Contraction
from ububu_dist.ububu.pilot.decay import density_decay
from ububu_dist.ububu.pilot.variances import BLOCKS, Variances, measure_variances
from ububu_dist.ububu.worker.batch import BlowUp

# Lengths, in multiples of the time for the distance between coupled chains to fall 4-fold.
_BURN_IN_PER_LEVEL = 1.25
_BURN_IN = 3.0
_SAMPLES = 50.0
_BLOCK = (1.25, 3.0)  # of a trial's blocks. The averages of shorter blocks would not be independent.
_THINNING = 1.5
_THINNED_PER_CHAIN, _THINNED_PER_BLOCK = 50, 4  # a chain's moments cost as much as 30 sets of outputs
_SECONDS, _RUN_SHARE = (0.5, 3.0), 0.1  # a trial takes this share of the run, within those bounds
_CHAINS = (4, 64)
_TRIALS, _LEAST_FACTOR = 3, 0.4  # the most trials, and the least factor on the step from one to the next
# Far from a Gaussian, pairs separate in regions of high curvature that are too rare for a trial to meet. A
# step shorter by this share makes that far rarer, and costs about 6% if there are no such regions.
_CAUTION = 0.25
_ANCHOR_EVERY = 10
_ANCHOR_LAG = 2.5  # at level 0, the time between anchors is at most this many steps of the exact method


def choose_step(
    context: Context,
    estimator: Estimator,
    contraction: Contraction,
    forecast: Callable[[LadderSettings, Variances], Forecast],
) -> Forecast:
    """Shorten the step while chains blow up, or the level differences cost more than a shorter step would."""
    lag = min(1.0, _ANCHOR_LAG / _anchoring(context, estimator).get("anchor_every", 1))
    step_size = estimator.step_size or rounded(contraction.settings.step_size * lag)
    seconds = least = _SECONDS[0] * context.target.usage.spare
    longest, stalled = step_size, False
    rescalable = not (estimator.step_size or estimator.method.laplace_base)
    for remaining in reversed(range(_TRIALS)):
        ladder = _ladder(context, estimator, contraction, step_size)
        trial, chains = _affordable(context, ladder, contraction.time, seconds)
        try:
            found = forecast(ladder, measure_variances(context, trial, chains))
        except BlowUp:
            if estimator.step_size or not remaining:
                raise
            step_size /= 2
            continue
        seconds = float(np.clip(_RUN_SHARE * run_seconds(found, estimator), least, _SECONDS[1]))
        factor = 1.0 if estimator.step_size else _step_factor(found, density_decay(context, ladder))
        wider = _affordable(context, ladder, contraction.time, seconds)[1] >= 4 * chains
        # If the level variances also fail to fall with a far shorter step, no step size will help.
        hopeless = stalled or (found.stalled and contraction.time > _LEAST_FACTOR * SLOW_UNITS * step_size)
        stalled = found.stalled
        near = factor > (0.6 if rescalable and not stalled else 0.85) and not wider
        if near or hopeless or not remaining:
            break
        step_size = rounded(step_size * np.clip(factor, _LEAST_FACTOR, 1))
    if stalled or not rescalable:
        return found
    factor = np.clip(factor, 0.6, longest / step_size) * (1 - _CAUTION * min(found.variances.pooled[0], 1))
    if factor > 0.85:
        return found
    # The change is small enough to rescale the trial: units are shorter, and level differences are smaller.
    fall = factor ** math.log2(found.decay.moments)
    variances = found.variances.scaled(np.array([1, fall, fall])[:, None, None] / factor)
    return forecast(_ladder(context, estimator, contraction, rounded(step_size * factor)), variances)


def too_slow_to_try(context: Context, estimator: Estimator, contraction: Contraction) -> bool:
    """Whether pairs converge so slowly that the smallest trial would take much of a default run's time."""
    if contraction.brisk or estimator.sets_size or not estimator.fallback:
        return False
    ladder = _ladder(context, estimator, contraction, contraction.settings.step_size)
    trial, chains = _affordable(context, ladder, contraction.time, 0)
    return chains * trial.steps(0, 3) * context.sizing.step_seconds > MOST_SECONDS / _TRIALS


def _affordable(
    context: Context, ladder: LadderSettings, time: float, seconds: float
) -> tuple[LadderSettings, int]:
    """The settings and the number of chains for a trial that takes about `seconds`."""
    sizing, batch_seconds = context.thinned(ladder.thinning).sizing, context.cost.batch_seconds
    steps = seconds / (sizing.step_seconds + batch_seconds / sizing.batch)
    fewest = np.clip(batch_seconds / sizing.step_seconds, _CHAINS[0], _CHAINS[1])  # fewer would save little
    fewest = max(fewest, sizing.batch * context.cost.swept)
    units = min(time / ladder.step_size, ladder.samples / _BLOCK[0])
    for length in _BLOCK[::-1]:
        block = ladder.thinning * _THINNED_PER_BLOCK if ladder.thinning else math.ceil(length * units)
        trial = ladder.changed(samples=BLOCKS * block, keep_draws=0)
        if (chains := steps / trial.steps(0, 3)) >= 2 * fewest:
            break
    return trial, 1 << int(math.log2(np.clip(chains, fewest, _CHAINS[1])))


def _anchoring(context: Context, estimator: Estimator) -> dict[str, Any]:
    """For the paper's inexact gradients: their kind, the steps τ between anchors, and the rows N_b."""
    if not estimator.method.laplace_base:
        return {}
    if estimator.gradients == "approx":
        return {"gradients": "approx", "anchor_every": estimator.anchor_every or _ANCHOR_EVERY}
    rows = context.target.row_count()
    # A minibatch with fewer rows than parameters is mostly noise.
    enough = max(math.ceil(rows / _ANCHOR_EVERY), 2 * context.target.dimension)
    minibatch = estimator.minibatch or min(enough, math.ceil(rows / 2))
    anchor_every = estimator.anchor_every or math.ceil(rows / minibatch)
    return {"gradients": "svrg", "minibatch": minibatch, "anchor_every": anchor_every}


def _ladder(
    context: Context, estimator: Estimator, contraction: Contraction, step_size: float
) -> LadderSettings:
    """The settings that suit a step, with any lengths that the job gives."""
    units = contraction.time / step_size
    if not contraction.met:  # pairs never met, so longer chains would only delay the warning
        units = min(units, SLOW_UNITS)
    length, thinning, cost = math.ceil(_SAMPLES * units), estimator.thinning, context.cost
    if thinning is None and cost.thinned_seconds:
        # Thin until the draws are independent, or the steps between them cost as much as the outputs.
        thinning = math.ceil(min(_THINNING * units, cost.thinned_seconds / cost.seconds))
        thinning = min(thinning, estimator.samples or thinning)
        length = max(length, _THINNED_PER_CHAIN * thinning)
    return contraction.settings.changed(
        **_anchoring(context, estimator),
        step_size=float(step_size),
        friction=estimator.friction or rounded(contraction.settings.friction),
        thinning=thinning,
        burn_in=math.ceil(_BURN_IN * units) if estimator.burn_in is None else estimator.burn_in,
        burn_in_per_level=estimator.burn_in_per_level or math.ceil(_BURN_IN_PER_LEVEL * units),
        samples=estimator.samples or max(length, thinning or 1, estimator.keep_draws),
        keep_draws=estimator.keep_draws,
    )


def _step_factor(found: Forecast, decay: float) -> float:
    if not found.settings.method.laplace_base:
        return step_factor(
            found.settings, found.settings.level_decay, found.variances.pooled_without_noise, decay
        )
    # D_{0,1} is mostly the posterior's distance from Gaussian, which no step removes; D_{1,2} is the step's.
    _, model, step = found.variances.pooled
    return 0.5 if step > model / 2 + 1e-9 else 1.0


def rounded(value: float) -> float:
    """Round to three digits, so that hardware which rounds differently still chooses the same settings."""
    return float(f"{value:.3g}")
