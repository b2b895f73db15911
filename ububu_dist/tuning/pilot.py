"""The pilot, top to bottom. Its chains are never reused, and what it chooses is frozen before the run."""

import math
from typing import NamedTuple

import numpy as np

from ububu_dist.geometry.geometry import Choice, Geometry
from ububu_dist.job.options import Estimator, Settings
from ububu_dist.models.gradient_check import check_gradient, check_split
from ububu_dist.models.target import Target
from ububu_dist.multilevel.plan import check_size
from ububu_dist.multilevel.records import Calibration, Notice
from ububu_dist.multilevel.sizing import Sizing
from ububu_dist.sampling.pool import Pool
from ububu_dist.tuning import probes
from ububu_dist.tuning.allocation import DEFAULT_REPLICATES, MOST_CHAINS, Outlook, allocate
from ububu_dist.tuning.bench import Bench
from ububu_dist.tuning.constants import find_constants
from ububu_dist.tuning.contraction import measure_contraction
from ububu_dist.tuning.decay import check_decay, choose_quantiles, steepest_level_decay, variance_decay
from ububu_dist.tuning.exploration import Exploration, explore
from ububu_dist.tuning.grids import with_grid
from ububu_dist.tuning.laboratory import Laboratory
from ububu_dist.tuning.precision import choose_dtype, rounding_floor
from ububu_dist.tuning.readout import with_readout
from ububu_dist.tuning.tails import check_tails
from ububu_dist.tuning.trial import choose_step

_CHAIN_SECONDS = 0.006  # the pilot has as many chains as fill this with one step
_RUN_CHAINS_PER_TRIAL_CHAIN = 32
_GRADIENT_CHECKS, _MOST_DRAWS = 4, 512


class Tuned(NamedTuple):
    settings: Settings
    sizing: Sizing
    geometry: Geometry
    calibration: Calibration
    steepest_level_decay: float  # the greatest φ_N that the pilot's checks allow a run

    @property
    def skewed(self) -> bool:
        return bool(self.calibration.readout.skews)


def run_pilot(model: Target, choice: Choice, estimator: Estimator, seed: int, pool: Pool) -> Tuned:
    model.host.time_at(choice.geometry.centre if choice.geometry.transport is None else choice.draws[0])
    lab, rounding = choose_dtype(
        Laboratory.open(Bench(pool, seed), model, choice.geometry, choice.roughness), estimator.dtype
    )
    lab.prepare(
        probes.evaluate, np.zeros((1, model.dimension)), dtype=lab.dtype, width=lab.sizing.point_width
    )
    estimator = estimator.model_copy(update={"quantiles": choose_quantiles(lab, estimator)})
    lab = with_readout(lab, estimator)
    step_seconds = lab.cost.with_fitted(lab.readout).seconds
    chains = 1 << int(np.clip(math.log2(_CHAIN_SECONDS / step_seconds), 2, 6))

    found = explore(lab, estimator, max(chains, 8))
    contraction = measure_contraction(found, estimator, max(chains, 8))
    lab = found.lab
    constant = find_constants(found)
    lab = lab._replace(readout=lab.readout._replace(constant=constant))
    draws = _model_draws(model, choice, found)
    heavy, tails = check_tails(found, model, draws, bool(estimator.quantiles))
    doubts = (*choice.notices, *contraction.notices, *tails, *choice.roughness.notices)
    unconfirmed = _check_gradients(model, lab, draws[:_GRADIENT_CHECKS], estimator)

    if estimator.target_ess is None:
        run = (estimator.chains or MOST_CHAINS) * (estimator.replicates or DEFAULT_REPLICATES)
        chains = min(chains, max(run // _RUN_CHAINS_PER_TRIAL_CHAIN, 8))
    if estimator.quantiles:
        lab = with_grid(lab, found.draws.reshape(-1, lab.target.dimension), stretched=False)
    ladder, variances = choose_step(lab, estimator, found, contraction, chains, heavy)
    decay = variance_decay(lab, ladder, found, variances)
    if variances.draws is not None:
        lab = with_grid(lab, variances.draws)
    lab = lab.thinned(ladder.thinning)
    settings = allocate(lab, estimator, ladder, variances, decay, _outlook(doubts, heavy))
    check_size(settings)
    doubts += check_decay(settings, contraction, variances, decay, lab.roughness.kinked)

    steepest = steepest_level_decay(settings, contraction, variances, decay, lab.roughness.kinked)

    spent = lab.bench.gradient_evaluations + model.host.gradient_evaluations
    model.host.release()
    mismatch = choice.roughness.error * variances.posterior_sd
    floor = rounding_floor(lab.dtype, np.zeros(model.outputs), np.ones(1), rounding) + choice.roughness.error
    readout = lab.readout._replace(
        grid=lab.readout.grid and lab.readout.grid._replace(floor=floor),
        mean_coefficient=variances.coefficients[0],
        square_coefficient=variances.coefficients[1],
        shift_coefficient=variances.coefficients[2],
        rounding=rounding_floor(lab.dtype, lab.readout.centre, variances.posterior_sd, rounding) + mismatch,
        mismatch=mismatch if mismatch.any() else None,
    )
    return Tuned(
        settings,
        lab.sizing,
        lab.geometry,
        Calibration(readout, (*doubts, *unconfirmed), float(spent)),
        steepest,
    )


def _outlook(doubts: tuple[Notice, ...], heavy: np.ndarray) -> Outlook:
    if heavy.all() or any(notice.code == "not-mixing" for notice in doubts):
        return Outlook.HOPELESS
    return Outlook.DOUBTFUL if doubts else Outlook.SOUND


def _model_draws(model: Target, choice: Choice, found: Exploration) -> np.ndarray:
    """In the model's own coordinates."""
    geometry = found.lab.geometry
    if geometry.transport is not None:
        return choice.draws
    w = found.lab.locate(found.points(_GRADIENT_CHECKS if model.model.well_behaved else _MOST_DRAWS))
    return w if geometry.tails is None else geometry.tails.forward(w, numpy=np)[0]


def _check_gradients(model: Target, lab: Laboratory, draws: np.ndarray, estimator: Estimator) -> list[Notice]:
    """They passed near the start, which may lie far from the posterior."""
    transport = lab.geometry.transport
    where = draws, np.sqrt(lab.variances) if transport is None else transport.units
    doubts = check_gradient(model.host, *where)
    if estimator.gradients == "svrg":
        check_split(model.host, *where)
    return doubts
