"""The log marginal likelihood, from HMC chains in a run's coordinates and a proposal fitted to them."""

import dataclasses
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.density.workflow import Workflow
from ububu_dist.inference.chains import ChainFunctions, Chains, Leg
from ububu_dist.inference.evidence.bridge import Bridge, bridge
from ububu_dist.inference.evidence.proposal import Proposal, fit_proposal
from ububu_dist.inference.evidence.record import Evidence
from ububu_dist.inference.opening import OpenRun
from ububu_dist.inference.reweighting import log_ratio
from ububu_dist.inference.sample.checks import DIVERGENCES, about_the_posterior
from ububu_dist.inference.stored import stored_set_up
from ububu_dist.mcmc.adaptation import HALVINGS
from ububu_dist.mcmc.convergence import R_HAT_LIMIT
from ububu_dist.mcmc.hmc import Draws
from ububu_dist.report.voice import Voice

REPLICATES = 64  # independent chains, whose spread gives the error to within a tenth
_ACCEPTANCE, _TRANSITIONS = 0.85, 2  # the second, between draws
_FITTED_PER_AXIS, _FITTED_VALUES = 32, 1 << 24  # a proposal's noise then costs about a tenth of a nat
_FEWEST = 32  # draws of a chain, in any round
_MOST_SECONDS, _MOST_DRAWS = 60.0, 1 << 16  # counted, on one core; and of a chain
_GROWTH = 8.0  # the most that one round multiplies the draws by
_MARGIN = 1.2  # on the number of draws that seems to be needed
_DIVERGED = 2e-3  # the share of trajectories that may diverge
_LEAST_SHARED = 200  # draws in the overlap. With fewer, a replicate's mean is too skewed for its error.


def log_marginal(run: OpenRun, seed: int, wanted: float) -> Evidence:
    """The evidence of a run whose set-up is stored. `wanted` is the standard error to stop at."""
    directory, (density, geometry) = run.directory, stored_set_up(run, seed)
    exact = density.in_float64()
    run.pools.has_model &= exact is density
    chains = Chains(exact, geometry, run.pools, seed, REPLICATES)
    found = log_integral(
        chains, density.workflow, run.request.voice, wanted, directory.plan.sizing.step_seconds
    )
    return dataclasses.replace(
        found, warnings=(*about_the_posterior(directory.setup.notices), *found.warnings)
    )


def log_integral(
    chains: Chains, workflow: Workflow, voice: Voice, wanted: float, step_seconds: float
) -> Evidence:
    """The log integral of the chains' density, plus the workflow's constant.

    Args:
        chains: `REPLICATES` of them, not yet tuned.
        workflow: Knows the constants that the density leaves out.
        voice: Told of each stage.
        wanted: The standard error to stop at.
        step_seconds: The counted cost of a gradient, which limits the number of draws.
    """
    density, geometry = chains.density, chains.geometry
    with voice.stage("Tuning HMC"):
        chains.tune(_ACCEPTANCE)
        for _ in range(HALVINGS + 1):
            if chains.run(1, _FEWEST).diverged.mean() <= _DIVERGED / 4:  # this test is brief and noisy
                break
            chains.tuning = chains.tuning.halved()
    each = (chains.gradients(_TRANSITIONS) + REPLICATES) * step_seconds
    affordable = int(np.clip(_MOST_SECONDS / each, 4 * _FEWEST, _MOST_DRAWS))

    with voice.stage("Fitting a proposal"):
        fitted = min(_FITTED_PER_AXIS * density.dimension, _FITTED_VALUES // density.dimension) // REPLICATES
        rows = chains.run(min(max(fitted, _FEWEST), affordable // 4), _TRANSITIONS, _with_gradients).read
        z, gradients = np.split(np.concatenate(rows), 2, axis=1)
        ratios = partial(_log_ratios, fit_proposal(z, gradients))
        constant = workflow.log_constant(density.params(chains.host.locate(z[:: len(z) // REPLICATES])))
    for note in constant.notes:
        voice.warn(note)

    with voice.stage("Bridge sampling"):
        rounds, more = [], _FEWEST
        while more > 0:
            rounds.append(chains.run(more, _TRANSITIONS, ratios))
            whole = Leg.joined(rounds, axis=1)
            found, done = bridge(*np.moveaxis(whole.read, 2, 0)), whole.read.shape[1]
            more = min(_more_draws(found, done, wanted), affordable - done)
    ratio, error, rough = 0.0, 0.0, list[Notice]()
    if density.is_surrogate:
        with voice.stage("Checking the draws on all the rows"):
            x = chains.host.locate(z).reshape(REPLICATES, -1, density.dimension)
            ratio, error, rough = log_ratio(density, x, wanted / 2)
    doubts = _doubts(whole.diverged.mean(), found)
    value = found.log_constant + geometry.log_volume() + constant.value + ratio
    mcse = math.hypot(found.mcse, constant.error, error)
    return Evidence(value, mcse, (*doubts, *rough, *constant.notices), done * REPLICATES)


def _with_gradients(
    functions: ChainFunctions, rounds: Iterator[Draws], random: np.random.Generator
) -> np.ndarray:
    """The `Reading` of z followed by the potential's gradient."""
    return np.concatenate([np.dstack([draws.z, draws.gradient]) for draws in rounds], axis=1)


def _log_ratios(
    proposal: Proposal, functions: ChainFunctions, rounds: Iterator[Draws], random: np.random.Generator
) -> np.ndarray:
    """The `Reading` of log(posterior / proposal), at a draw from each of the two."""
    found = []
    for draws in rounds:
        z, own = proposal.draw(random.standard_normal(draws.z.shape))
        at_proposals = -functions.evaluate(np.concatenate(z))[0].reshape(own.shape) - own
        found.append(np.dstack([-draws.potential - proposal.log_density(draws.z), at_proposals]))
    ratios = np.concatenate(found, axis=1)
    return np.where(np.isfinite(ratios), ratios, -np.inf)


def _more_draws(found: Bridge, done: int, wanted: float) -> int:
    """For each chain."""
    shortfalls = (
        (found.mcse / wanted) ** 2,
        (found.r_hat - 1) / (R_HAT_LIMIT - 1),
        _LEAST_SHARED / max(found.shared, 1),
    )
    if max(shortfalls) <= 1:
        return 0
    return max(math.ceil(done * (min(_MARGIN * max(shortfalls), _GROWTH) - 1)), _FEWEST)


def _doubts(diverged: float, found: Bridge) -> Iterator[Notice]:
    if diverged > _DIVERGED:
        yield Notice(
            DIVERGENCES,
            f"{diverged:.1%} of the trajectories diverged, so the evidence may lack the mass of a narrow "
            "part of the posterior. Tighten vague priors, or reparameterise.",
        )
    if found.r_hat > R_HAT_LIMIT:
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
