"""The pilot, top to bottom. Its chains are never reused, and what it chooses is frozen before the run."""

import math
from typing import NamedTuple

import numpy as np

from ububu_dist.geometry.geometry import Geometry
from ububu_dist.job import Estimator, Settings, default_richardson
from ububu_dist.models.target import Target
from ububu_dist.multilevel.diagnostics import decay_allowance, decay_ratio, slow_decay_notice
from ububu_dist.multilevel.plan import Sizing, check_size
from ububu_dist.multilevel.records import Calibration
from ububu_dist.sampling.batch import BlowUp
from ububu_dist.sampling.pool import Pool
from ububu_dist.tuning import allocation
from ububu_dist.tuning.contraction import Contraction, measure_contraction
from ububu_dist.tuning.exploration import explore
from ububu_dist.tuning.laboratory import Laboratory
from ububu_dist.tuning.precision import choose_dtype, rounding_floor
from ububu_dist.tuning.roughness import variance_decay
from ububu_dist.tuning.tails import check_tails
from ububu_dist.tuning.variances import BLOCKS, Variances, measure_variances

# Lengths, in times for coupled chains to close by a factor of 4.
_BURN_IN_PER_LEVEL = 1.25
_BURN_IN = 3.0
_SAMPLES, _SAMPLES_WHEN_COSTLY = 50.0, 20.0
_TRIAL_SHARE = 0.5

_CHAIN_SECONDS = 0.006  # the pilot has as many chains as fill this with one step
_TRIAL_SECONDS = allocation.DEFAULT_SECONDS / 8
_COSTLY_SECONDS = 5e-3
_UNITS_WHEN_NOT_MIXING = 100  # longer chains would only delay the warning
_ANCHOR_EVERY = 10
_ANCHOR_LAG = 2.5  # the exact method's steps that may pass between anchors, at level 0
_TRIALS = 4
_RUN_CHAINS_PER_TRIAL_CHAIN = 32


class Tuned(NamedTuple):
    settings: Settings
    sizing: Sizing
    geometry: Geometry
    calibration: Calibration


def run_pilot(target: Target, geometry: Geometry, estimator: Estimator, seed: int, pool: Pool) -> Tuned:
    lab = Laboratory(target, geometry, seed, pool)
    rounding = choose_dtype(lab, estimator.dtype)
    lab.linearise(estimator.control_variates)
    chains = 1 << int(np.clip(math.log2(_CHAIN_SECONDS / lab.cost.seconds), 2, 6))

    settings = _starting_point(lab, estimator)
    exact = settings.changed(gradients="exact", minibatch=None, anchor_every=None)
    found = explore(lab, estimator, exact, max(chains, 8))
    contraction = measure_contraction(lab, exact, found, estimator.friction, max(chains, 8))

    check_tails(lab)

    lag = min(1.0, _ANCHOR_LAG / (settings.anchor_every or 1))
    settings = settings.changed(
        step_size=estimator.step_size or _rounded(found.step_size * lag),
        friction=estimator.friction or _rounded(contraction.friction),
    )
    if estimator.target_ess is None:
        run = (estimator.chains or allocation.MOST_CHAINS) * (
            estimator.replicates or allocation.DEFAULT_REPLICATES
        )
        chains = min(chains, max(run // _RUN_CHAINS_PER_TRIAL_CHAIN, 8))
    settings, variances = _choose_step(lab, estimator, settings, contraction, chains)
    settings = _with_lengths(lab, settings, contraction, estimator)

    decay = variance_decay(lab, settings, found.draws, variances)
    settings = _allocate(lab, estimator, settings, variances, decay)
    check_size(settings)
    _check_decay(lab, settings, contraction, variances, decay)
    target.host.release()
    readout = lab.readout._replace(
        mean_coefficient=variances.coefficients[0],
        square_coefficient=variances.coefficients[1],
        shift_coefficient=variances.coefficients[2],
        rounding=rounding_floor(lab.dtype, lab.readout.centre, variances.posterior_sd, rounding),
    )
    return Tuned(
        settings, lab.sizing, lab.geometry, Calibration(readout, tuple(lab.notices), lab.gradient_evaluations)
    )


def _rounded(value: float) -> float:
    """To three digits, so that hardware which rounds differently still chooses the same settings."""
    return float(f"{value:.3g}")


def _starting_point(lab: Laboratory, estimator: Estimator) -> Settings:
    """The settings that need no measurement. The others stand at 1 until theirs is made."""
    minibatch, anchor_every = estimator.minibatch, estimator.anchor_every
    if estimator.gradients == "svrg":
        (rows,) = lab.target.row_counts
        # A minibatch with fewer rows than parameters is mostly noise.
        minibatch = minibatch or min(
            max(math.ceil(rows / _ANCHOR_EVERY), 2 * lab.target.dimension), math.ceil(rows / 2)
        )
        anchor_every = anchor_every or math.ceil(rows / minibatch)
    elif estimator.gradients == "approx":
        anchor_every = anchor_every or _ANCHOR_EVERY
    unmeasured = (
        "chains",
        "replicates",
        "samples",
        "burn_in",
        "burn_in_per_level",
        "step_size",
        "friction",
        "level_fraction",
    )
    return Settings.model_validate(
        dict.fromkeys(unmeasured, 1)
        | estimator.model_dump(include={"gradients", "target_ess", "control_variates", "max_level"})
        | {
            "level_decay": estimator.level_decay or estimator.method.level_decay,
            "richardson": estimator.method.richardson,
        }
        | {
            "minibatch": minibatch,
            "anchor_every": anchor_every,
            "precondition": lab.geometry.kind,
            "dtype": lab.dtype,
        }
    )


def _with_lengths(
    lab: Laboratory, settings: Settings, contraction: Contraction, given: Estimator
) -> Settings:
    units = contraction.time / settings.step_size
    if not contraction.met:
        units = min(units, _UNITS_WHEN_NOT_MIXING)
    gradients = units / (settings.anchor_every or 1) if settings.gradients == "approx" else units
    samples = _SAMPLES if gradients * lab.cost.seconds < _COSTLY_SECONDS else _SAMPLES_WHEN_COSTLY
    burn_in = math.ceil(_BURN_IN * units) if given.burn_in is None else given.burn_in
    return settings.changed(
        burn_in=burn_in,
        burn_in_per_level=given.burn_in_per_level or math.ceil(_BURN_IN_PER_LEVEL * units),
        samples=given.samples or max(math.ceil(samples * units), given.keep_draws),
        keep_draws=given.keep_draws,
    )


def _choose_step(
    lab: Laboratory, estimator: Estimator, settings: Settings, contraction: Contraction, chains: int
) -> tuple[Settings, Variances]:
    """Shorten the step while chains blow up, or the level differences cost more than a shorter step would."""
    for remaining in reversed(range(_TRIALS)):
        final = estimator.step_size is not None or remaining == 0
        trial = _with_lengths(lab, settings, contraction, Estimator())
        block = max(
            math.ceil(min(_TRIAL_SHARE * trial.samples, 4 * (estimator.samples or math.inf)) / BLOCKS), 1
        )
        trial = trial.changed(samples=BLOCKS * block)
        affordable = _TRIAL_SECONDS / (trial.steps(0, 3) * lab.sizing.step_seconds)
        try:
            variances = measure_variances(lab, trial, min(chains, 1 << int(math.log2(max(affordable, 4)))))
        except BlowUp:
            if final:
                raise
            settings = settings.changed(step_size=settings.step_size / 2)
            continue
        factor = _step_factor(trial, variances)
        if final or factor > 0.85:
            return settings, variances
        settings = settings.changed(step_size=_rounded(settings.step_size * max(factor, 0.4)))
        if factor > 0.6 and not settings.method.laplace_base:
            # Near enough to rescale the measurement: units are shorter, and differences fall as h^4.
            scale = np.array([1, factor**4, factor**4])[:, None, None] / factor
            return settings, variances._replace(relative=variances.relative * scale)
    raise AssertionError("the last trial returns or raises")


def _step_factor(settings: Settings, variances: Variances) -> float:
    if not settings.method.laplace_base:
        return allocation.step_factor(settings, variances.relative, settings.method.variance_decay)
    # D_{0,1} is mostly the posterior's distance from Gaussian, which no step removes; D_{1,2} is the step's.
    _, model, step = variances.relative.mean(axis=(1, 2))
    return 0.5 if step > model / 2 + 1e-9 else 1.0


def _allocate(
    lab: Laboratory, estimator: Estimator, settings: Settings, variances: Variances, decay: float
) -> Settings:
    level_decay = settings.level_decay
    if estimator.level_decay is None and decay < settings.method.variance_decay:
        level_decay = max(math.sqrt(2 * decay), 2.2)  # midway between finite cost and finite variance
    richardson = (
        default_richardson(settings.method, level_decay)
        if estimator.richardson is None
        else estimator.richardson
    )
    settings = settings.changed(level_decay=level_decay, richardson=richardson)
    fraction = estimator.level_fraction or allocation.level_fraction(settings, variances.relative, decay)
    settings = settings.changed(level_fraction=fraction)
    # More chains would not mend a run that the pilot already doubts.
    budget = allocation.DEFAULT_SECONDS / lab.sizing.step_seconds / (16 if lab.notices else 1)
    return allocation.size_run(
        settings, estimator, variances.relative, decay, budget, stretch=not lab.notices
    )


def _check_decay(
    lab: Laboratory, settings: Settings, contraction: Contraction, variances: Variances, decay: float
) -> None:
    """Finite variance needs Var D_l to fall faster than φ_N^-l. Three things can each prevent that."""
    from_burn_in = 16 ** min(settings.burn_in_per_level * settings.step_size / contraction.time, 4)
    rates = {"per level for outputs with jumps": decay, "per level with this burn_in_per_level": from_burn_in}
    if not settings.method.laplace_base:
        _, coarse, fine = variances.relative[:, 0]
        measured = decay_ratio(coarse, fine, np.full(len(fine), 1e-5))
        if measured * decay_allowance(variances.blocks, variances.blocks) < settings.level_decay:
            rates["between the pilot's first two level differences"] = measured
    where = min(rates, key=rates.__getitem__)
    if rates[where] <= settings.level_decay:
        lab.notices.append(slow_decay_notice(where, rates[where], settings.level_decay))
