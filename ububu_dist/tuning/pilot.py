"""The pilot, top to bottom. Its chains are never reused, and what it chooses is frozen before the run."""

import math
from typing import NamedTuple

import numpy as np

from ububu_dist.geometry.geometry import Geometry
from ububu_dist.job import Estimator, Settings
from ububu_dist.models.gradient_check import check_gradient, check_split
from ububu_dist.models.target import Target
from ububu_dist.multilevel.plan import Sizing, check_size
from ububu_dist.multilevel.records import Calibration
from ububu_dist.sampling.pool import Pool
from ububu_dist.tuning.allocation import DEFAULT_REPLICATES, MOST_CHAINS, allocate
from ububu_dist.tuning.contraction import measure_contraction
from ububu_dist.tuning.decay import check_decay, variance_decay
from ububu_dist.tuning.exploration import explore
from ububu_dist.tuning.laboratory import Laboratory
from ububu_dist.tuning.precision import choose_dtype, rounding_floor
from ububu_dist.tuning.tails import check_tails
from ububu_dist.tuning.trial import choose_step, rounded

_CHAIN_SECONDS = 0.006  # the pilot has as many chains as fill this with one step
_ANCHOR_EVERY = 10
_ANCHOR_LAG = 2.5  # the exact method's steps that may pass between anchors, at level 0
_RUN_CHAINS_PER_TRIAL_CHAIN = 32
_GRADIENT_CHECKS = 4
_UNMEASURED = (
    "chains",
    "replicates",
    "samples",
    "burn_in",
    "burn_in_per_level",
    "step_size",
    "friction",
    "level_fraction",
)


class Tuned(NamedTuple):
    settings: Settings
    sizing: Sizing
    geometry: Geometry
    calibration: Calibration


def run_pilot(target: Target, geometry: Geometry, estimator: Estimator, seed: int, pool: Pool) -> Tuned:
    lab = Laboratory(target, geometry, seed, pool)
    rounding = choose_dtype(lab, estimator.dtype)
    lab.compile_ahead()
    lab.linearise(estimator.control_variates)
    chains = 1 << int(np.clip(math.log2(_CHAIN_SECONDS / lab.cost.seconds), 2, 6))

    settings = _starting_point(lab, estimator)
    exact = settings.changed(gradients="exact", minibatch=None, anchor_every=None)
    found = explore(lab, estimator, exact, max(chains, 8))
    contraction = measure_contraction(lab, exact, found, estimator.friction, max(chains, 8))

    check_tails(lab)
    # The gradients passed near the start, which may lie far from the posterior.
    where = found.points(lab, _GRADIENT_CHECKS), lab.posterior_scale
    doubts = check_gradient(target, *where)
    if estimator.gradients == "svrg":
        check_split(target, *where)

    lag = min(1.0, _ANCHOR_LAG / (settings.anchor_every or 1))
    settings = settings.changed(
        step_size=estimator.step_size or rounded(found.step_size * lag),
        friction=estimator.friction or rounded(contraction.friction),
    )
    if estimator.target_ess is None:
        run = (estimator.chains or MOST_CHAINS) * (estimator.replicates or DEFAULT_REPLICATES)
        chains = min(chains, max(run // _RUN_CHAINS_PER_TRIAL_CHAIN, 8))
    settings, variances = choose_step(lab, estimator, settings, contraction, chains)
    decay = variance_decay(lab, settings, found, variances)
    settings = allocate(lab, estimator, settings, variances, decay)
    check_size(settings)
    check_decay(lab, settings, contraction, variances, decay)
    target.host.release()
    readout = lab.readout._replace(
        mean_coefficient=variances.coefficients[0],
        square_coefficient=variances.coefficients[1],
        shift_coefficient=variances.coefficients[2],
        rounding=rounding_floor(lab.dtype, lab.readout.centre, variances.posterior_sd, rounding),
    )
    return Tuned(
        settings,
        lab.sizing,
        lab.geometry,
        Calibration(readout, (*lab.notices, *doubts), lab.gradient_evaluations),
    )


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
    return Settings(
        **dict.fromkeys(_UNMEASURED, 1),  # type: ignore[arg-type]
        **estimator.model_dump(include={"gradients", "target_ess", "control_variates", "max_level"}),
        level_decay=estimator.level_decay or estimator.method.level_decay,
        richardson=estimator.method.richardson,
        minibatch=minibatch,
        anchor_every=anchor_every,
        precondition=lab.geometry.kind,
        dtype=lab.dtype,  # type: ignore[arg-type]
    )
