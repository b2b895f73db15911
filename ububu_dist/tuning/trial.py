"""The pilot's third stage: trial runs, which settle the step and so the chains' lengths."""

import math
from functools import partial

import numpy as np

from ububu_dist.job.options import Estimator, LadderSettings
from ububu_dist.sampling.batch import BlowUp
from ububu_dist.tuning import allocation
from ububu_dist.tuning.contraction import Contraction
from ububu_dist.tuning.decay import density_decay
from ububu_dist.tuning.exploration import Exploration, rebounds
from ububu_dist.tuning.laboratory import Laboratory
from ububu_dist.tuning.variances import BLOCKS, Variances, measure_variances

# Lengths, in times for coupled chains to close by a factor of 4.
_BURN_IN_PER_LEVEL = 1.25
_BURN_IN = 3.0
_SAMPLES, _SAMPLES_WHEN_COSTLY = 50.0, 20.0
_THINNING = 1.5
_THINNED_PER_CHAIN, _THINNED_PER_BLOCK = 50, 4  # a chain's moments cost as much as 30 sets of outputs
_TRIAL_SHARE = 0.5
_TRIAL_SECONDS = allocation.DEFAULT_SECONDS / 8
_COSTLY_SECONDS = 5e-3
_UNITS_WHEN_NOT_MIXING = 100  # longer chains would only delay the warning
_TRIALS, _FEWEST_CHAINS = 4, 4
_ANCHOR_EVERY = 10
_ANCHOR_LAG = 2.5  # the exact method's steps that may pass between anchors, at level 0


def choose_step(
    lab: Laboratory,
    estimator: Estimator,
    found: Exploration,
    contraction: Contraction,
    chains: int,
    heavy: np.ndarray,
) -> tuple[LadderSettings, Variances]:
    """Shorten the step while chains blow up, or the level differences cost more than a shorter step would.

    Outputs with `heavy` tails have no say.
    """
    ladder = partial(_ladder, lab, estimator, contraction, found.kick_limit)
    lag = min(1.0, _ANCHOR_LAG / (_anchoring(lab, estimator)[1] or 1))
    step_size = estimator.step_size or rounded(min(found.step_size, contraction.step_size) * lag)
    for remaining in reversed(range(_TRIALS)):
        final = estimator.step_size is not None or remaining == 0
        trial, width = _affordable(lab, ladder(step_size, Estimator()), estimator, chains)
        try:
            variances = measure_variances(lab, trial, width).without(heavy, lab.target.layout)
        except BlowUp:
            if final:
                raise
            step_size /= 2
            continue
        factor = _step_factor(trial, estimator, variances, density_decay(lab, trial))
        if final or factor > 0.85:
            return ladder(step_size, estimator), variances
        step_size = rounded(step_size * max(factor, 0.4))
        if factor > 0.6 and not trial.method.laplace_base:
            # Near enough to rescale the measurement: units are shorter, and differences fall as h^4 or h^2.
            fall = factor ** math.log2(density_decay(lab, trial))
            scale = np.array([1, fall, fall])[:, None, None] / factor
            return ladder(step_size, estimator), variances.scaled(scale)
    raise AssertionError("the last trial returns or raises")


def _affordable(
    lab: Laboratory, settings: LadderSettings, estimator: Estimator, chains: int
) -> tuple[LadderSettings, int]:
    """A trial of these settings, and its number of chains."""
    step_seconds = lab.thinned(settings.thinning).sizing.step_seconds
    block = math.ceil(min(_TRIAL_SHARE * settings.samples, 4 * (estimator.samples or math.inf)) / BLOCKS)
    if settings.thinning is not None:
        block, chains = (
            settings.thinning * _THINNED_PER_BLOCK,
            min(chains, max(lab.sizing.batch, _FEWEST_CHAINS)),
        )
    affordable = _TRIAL_SECONDS / (settings.changed(samples=BLOCKS * block).steps(0, 3) * step_seconds)
    if affordable < _FEWEST_CHAINS and settings.thinning is None:
        block = min(block, settings.burn_in_per_level)  # its averages are then barely independent
    width = min(chains, 1 << int(math.log2(max(affordable, _FEWEST_CHAINS))))
    return settings.changed(samples=BLOCKS * block), width


def _anchoring(lab: Laboratory, estimator: Estimator) -> tuple[int | None, int | None]:
    """N_b and τ, where the kind of gradient has them."""
    if estimator.gradients != "svrg":
        return None, estimator.anchor_every or (_ANCHOR_EVERY if estimator.gradients == "approx" else None)
    (rows,) = lab.target.row_counts
    # A minibatch with fewer rows than parameters is mostly noise.
    enough = max(math.ceil(rows / _ANCHOR_EVERY), 2 * lab.target.dimension)
    minibatch = estimator.minibatch or min(enough, math.ceil(rows / 2))
    return minibatch, estimator.anchor_every or math.ceil(rows / minibatch)


def _ladder(
    lab: Laboratory,
    estimator: Estimator,
    contraction: Contraction,
    kick_limit: float | None,
    step_size: float,
    given: Estimator,
) -> LadderSettings:
    """The settings that suit a step, with any lengths that are `given`."""
    minibatch, anchor_every = _anchoring(lab, estimator)
    units = contraction.time / step_size
    if not contraction.met:
        units = min(units, _UNITS_WHEN_NOT_MIXING)
    gradients = units / (anchor_every or 1) if estimator.gradients == "approx" else units
    samples = _SAMPLES if gradients * lab.cost.seconds < _COSTLY_SECONDS else _SAMPLES_WHEN_COSTLY
    length = math.ceil(samples * units)
    thinning = estimator.thinning
    if thinning is None and lab.cost.thinned_seconds:
        # Until the draws are independent, or the steps between them cost as much as the outputs do.
        thinning = math.ceil(min(_THINNING * units, lab.cost.thinned_seconds / lab.cost.seconds))
        thinning = min(thinning, estimator.samples or thinning)
        length = max(length, _THINNED_PER_CHAIN * thinning)
    burn_in = math.ceil(_BURN_IN * units) if given.burn_in is None else given.burn_in
    return LadderSettings(
        gradients=estimator.gradients,
        step_size=step_size,
        friction=estimator.friction or rounded(contraction.friction),
        kick_limit=kick_limit,
        rebound=rebounds(lab, estimator),
        thinning=thinning,
        minibatch=minibatch,
        anchor_every=anchor_every,
        control_variates=estimator.control_variates,
        dtype=lab.dtype,
        burn_in=burn_in,
        burn_in_per_level=given.burn_in_per_level or math.ceil(_BURN_IN_PER_LEVEL * units),
        samples=given.samples or max(length, thinning or 1, given.keep_draws),
        keep_draws=given.keep_draws,
        quantiles=tuple(estimator.quantiles or ()),
    )


def _step_factor(settings: LadderSettings, estimator: Estimator, variances: Variances, decay: float) -> float:
    if not settings.method.laplace_base:
        level_decay = allocation.choose_level_decay(estimator, decay)
        return allocation.step_factor(settings, level_decay, variances.pooled, decay)
    # D_{0,1} is mostly the posterior's distance from Gaussian, which no step removes; D_{1,2} is the step's.
    _, model, step = variances.pooled
    return 0.5 if step > model / 2 + 1e-9 else 1.0


def rounded(value: float) -> float:
    """To three digits, so that hardware which rounds differently still chooses the same settings."""
    return float(f"{value:.3g}")
