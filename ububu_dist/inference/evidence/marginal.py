"""The log marginal likelihood, from RHMC chains in a run's coordinates and a proposal fitted to them."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.density.traced.target import Target
from ububu_dist.density.traced.widening import in_float64
from ububu_dist.inference.chains import Walkers, joined
from ububu_dist.inference.evidence.bridge import Bridge, bridge
from ububu_dist.inference.evidence.proposal import fit_proposal
from ububu_dist.inference.evidence.record import Evidence
from ububu_dist.inference.readings import Ratios, Slopes
from ububu_dist.inference.sample.checks import DIVERGENCES, about_the_posterior
from ububu_dist.inference.segment import Legs
from ububu_dist.report.voice import Voice
from ububu_dist.store.directory import RunDirectory
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.ububu.pilot import probes
from ububu_dist.ububu.worker.pool import Pool

_REPLICATES = 64  # independent chains, whose spread gives the error to within a tenth
_ACCEPTANCE, _TRANSITIONS = 0.85, 2  # the second, between draws
_FITTED_PER_AXIS, _FITTED_VALUES = 32, 1 << 24  # a proposal's noise then costs about a tenth of a nat
_FEWEST = 32  # draws of a chain, in any round
_MOST_SECONDS, _MOST_DRAWS = 60.0, 1 << 16  # counted, on one core; and of a chain
_GROWTH, _MARGIN = (
    8.0,
    1.2,
)  # the most that a round multiplies the draws by; and on the number that seems needed
_HALVINGS, _DIVERGED = 3, 2e-3  # of the step, while more than this share of trajectories diverge
_MIXED, _UNMIXED = 1.05, 1.1  # R-hat that is aimed at, and that warns
_LEAST_SHARED = 200  # draws in the overlap. With fewer, a replicate's mean is too skewed for its error.


def log_marginal(
    directory: RunDirectory, target: Target, pool: Pool, voice: Voice, seed: int, wanted: float
) -> Evidence:
    """`wanted` is the standard error to stop at."""
    log_volume = Geometry.from_arrays(directory.geometry_arrays(), target).log_volume()
    with voice.stage("Tuning RHMC"):
        walkers = Walkers(directory, in_float64(target), pool, seed, _REPLICATES, dtype="float64")
        walkers.tune(_ACCEPTANCE)
        for _ in range(_HALVINGS):
            if (
                walkers.diverged(walkers.advance(_FEWEST * walkers.mean_length).sums).mean()
                <= _DIVERGED * _FEWEST
            ):
                break
            walkers.step_size /= 2
    steps = math.ceil(_TRANSITIONS * walkers.mean_length)
    each = _REPLICATES * (steps + 2) * directory.plan.sizing.step_seconds
    affordable = int(np.clip(_MOST_SECONDS / each, 4 * _FEWEST, _MOST_DRAWS))

    with voice.stage("Fitting a proposal"):
        fitted = min(_FITTED_PER_AXIS * target.dimension, _FITTED_VALUES // target.dimension) // _REPLICATES
        rows = np.concatenate(walkers.take(steps, min(max(fitted, _FEWEST), affordable // 4), Slopes()).read)
        z, gradients = np.split(rows, 2, axis=1)
        ratios = Ratios(fit_proposal(z, gradients))
        ((x,),) = pool.map(
            [partial(probes.located, points=z[:: len(z) // _REPLICATES], dtype="float64", width=_REPLICATES)]
        )
        constant = target.workflow.log_constant(target.params(x))
    for note in constant.notes:
        voice.warn(note)

    with voice.stage("Bridging"):
        rounds, more = [], _FEWEST
        while more > 0:
            rounds.append(walkers.take(steps, more, ratios))
            legs = joined(rounds)
            found, done = bridge(*np.moveaxis(legs.read, 2, 0)), legs.read.shape[1]
            more = min(_more_draws(found, done, wanted), affordable - done)
    notices = (*about_the_posterior(directory), *_doubts(walkers, legs, found, wanted), *constant.notices)
    value, mcse = found.log_constant + log_volume + constant.value, math.hypot(found.mcse, constant.error)
    return Evidence(value, mcse, notices, legs.potential.size)


def _more_draws(found: Bridge, done: int, wanted: float) -> int:
    """For each chain."""
    shortfalls = (
        (found.mcse / wanted) ** 2,
        (found.r_hat - 1) / (_MIXED - 1),
        _LEAST_SHARED / max(found.shared, 1),
    )
    if max(shortfalls) <= 1:
        return 0
    return max(math.ceil(done * (min(_MARGIN * max(shortfalls), _GROWTH) - 1)), _FEWEST)


def _doubts(walkers: Walkers, legs: Legs, found: Bridge, wanted: float) -> Iterator[Notice]:
    if (diverged := walkers.diverged(legs.sums).sum() / legs.sums.transitions.sum()) > _DIVERGED:
        yield Notice(
            DIVERGENCES,
            f"{diverged:.1%} of the trajectories diverged, so the evidence may lack the mass of a narrow "
            "part of the posterior. Tighten vague priors, or reparameterise.",
        )
    if found.r_hat > _UNMIXED:
        yield Notice(
            "r-hat",
            f"The chains did not mix: R-hat is {found.r_hat:.2f}. The evidence may be off by more than its "
            "error. Rule out other modes, or reparameterise.",
        )
    if found.shared < _LEAST_SHARED:
        yield Notice(
            "poor-overlap",
            f"The posterior is far from any Gaussian that was found: only about {found.shared:,.0f} draws "
            "lie where the two overlap. The evidence may be off by more than its error. Reparameterise, or "
            "compare the models by leave-one-out.",
        )
