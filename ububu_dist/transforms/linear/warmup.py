"""The warm-up: rounds of HMC, each in a metric that is fitted to the draws of the rounds before.

Its draws tune the run and start the run's chains. None of them enters an estimate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ububu_dist.density.budget import Budget
from ububu_dist.density.interface import ROWS, LogDensity
from ububu_dist.density.starts import JITTER, usable
from ububu_dist.mcmc.adaptation import adapt, meets_obstacles, next_duration, widest
from ububu_dist.mcmc.convergence import effective_size
from ububu_dist.mcmc.hmc import DIVERGENCE, Draws
from ububu_dist.transforms.linear.basic import LowRank
from ububu_dist.transforms.linear.metric import diagonal, fit_metric
from ububu_dist.transforms.linear.on_host import whitened
from ububu_dist.transforms.refusals import check_bounded

Show = Callable[[np.ndarray], None]  # takes the rows of x that have been drawn so far

_STEEP = 256.0  # the factor by which an eighth power falls at half the distance
_FIRST_STEP = 0.1  # in the metric's units
_LONGEST_STEP = 2.0  # where leapfrog becomes unstable on a Gaussian
_FIRST_ROUND, _GROWTH = 40, 1.3  # gradients for each chain, and their growth from one round to the next
_DESCENT = 150  # in rounds shorter than this, a chain may not yet have reached the posterior
_POOLED_ROUNDS = 3  # the latest rounds, whose draws are kept
WARMUP_ESS = 200  # of every coordinate, which gives an sd to 5%
# In counted seconds. A cheap warm-up runs on after reaching its ESS, which says nothing about rare regions.
LEAST_SECONDS, _MOST_SECONDS = 0.4, 12.0
_GRADIENTS = (12_000, 250_000)  # the least that a costly model is allowed, and the most for any
SETTLED_ESS = 50  # with less, the chains may not have found the whole posterior
_APART = 6.0  # sds between two chains' means
_NEGLIGIBLE = 10.0  # a chain is replaced if its log mass is this many nats, plus as many sds of U, too low
# A chain that stays apart is taken to be in another mode, and is replaced, once a round has this many
# gradients; or sooner, if half a round gives each chain this ESS about its own mean.
_PATIENCE, _OWN_ESS = 1000, 25


class Warmup(NamedTuple):
    x: np.ndarray  # [chains, draws, dimension]
    gradient: np.ndarray  # of the potential at each draw
    metric: LowRank
    settled: bool
    diverged: float  # the share of the last round's trajectories
    spacing: float  # the integration time between the last round's draws
    replaced: np.ndarray  # [chains, dimension]: where each chain was when last replaced, or else its start


@np.errstate(all="ignore")
def first_points(density: LogDensity, random: np.random.Generator) -> np.ndarray:
    """A start for each chain, [chains, dimension], within `JITTER` of the model's own.

    An unscaled predictor inside an exponential can make the potential so steep that no step size works. So a
    point moves halfway back for as long as that lowers its potential far more than any polynomial would.
    """
    jitter = random.uniform(-JITTER, JITTER, (ROWS, density.dimension))
    points, level = usable(density.evaluate_rows, density.start, jitter), density.evaluate(density.start)[0]
    while True:
        halfway = (points + density.start) / 2
        here, there = (density.evaluate_rows(each)[0] - level for each in (points, halfway))
        if not (steep := here > _STEEP * np.maximum(there, DIVERGENCE)).any():
            return points
        points = np.where(steep[:, None], halfway, points)


@np.errstate(all="ignore")
def warm_up(
    density: LogDensity,
    x: np.ndarray,
    random: np.random.Generator,
    show: Show | None = None,
    aim: float = WARMUP_ESS,
    least_seconds: float = LEAST_SECONDS,
) -> Warmup:
    """Run chains from x, [chains, dimension], to an ESS of `aim`, and for at least `least_seconds`.

    Raises `Improper` if they run away.
    """
    replaced, obstacles = x, False
    metric = diagonal((np.median(np.abs(density.evaluate_rows(x)[1]), axis=0) + 1) ** -0.5)
    step_size, duration, length = np.full(ROWS, _FIRST_STEP), np.pi, _FIRST_ROUND
    budget = Budget(density, _MOST_SECONDS, (_GRADIENTS[0], _GRADIENTS[1] * aim / WARMUP_ESS))
    rounds: list[tuple[np.ndarray, np.ndarray]] = []  # the latest rounds that replaced no chain
    while True:
        evaluate = whitened(density.evaluate_rows, x, whitening := metric.compact())
        segment = adapt(evaluate, 0 * x, step_size, duration, length, random, shared=bool(rounds))
        draws, gradients = x[:, None] + whitening.apply(segment.z), metric.dual.apply(segment.gradient)
        check_bounded(density, draws)
        descending = length < _DESCENT
        budget.spend(ROWS * length)
        sources = np.arange(ROWS) if descending else _survivors(segment, draws, length, random)
        astray = sources != np.arange(ROWS)
        replaced = np.where(astray[:, None], draws[:, -1], replaced)
        draws, gradients = draws[sources], gradients[sources]
        x, step_size = draws[:, -1], np.minimum(segment.tuning.step_size[sources], _LONGEST_STEP)
        # A chain that is still far from the posterior has gradients that would dominate the fit.
        used = np.argsort(-segment.late().log_mass())[: ROWS // 2] if descending else slice(None)
        arrived = used, slice(0 if rounds else draws.shape[1] // 3, None)
        obstacles |= not descending and meets_obstacles(segment)
        metric = fit_metric(draws[arrived], gradients[arrived], metric.scale, obstacles)
        width = widest(metric.dual.transpose(draws[arrived]), random)
        duration = next_duration(width, segment, np.median(step_size), obstacles)
        if astray.any() or descending or not _level(segment.late().potential, density.dimension):
            rounds, ess = [], 0.0
        else:
            rounds = [*rounds, (draws, gradients)][-_POOLED_ROUNDS:]
            step_size = np.median(step_size) + 0 * step_size
            draws, gradients = (np.concatenate(each, axis=1) for each in zip(*rounds, strict=True))
            ess = effective_size(draws).min()
            if show:
                show(np.concatenate(draws))
        # A large model needs a lower ESS: it keeps few draws, and the least of many estimates is biased low.
        enough = len(rounds) > 1 and ess >= min(aim, ROWS * draws.shape[1] / _POOLED_ROUNDS**2 * 2)
        if budget.left <= 0 or (enough and budget.spent_seconds >= least_seconds * density.usage.spare):
            break
        length = int(_GROWTH * length)
    metric = fit_metric(draws, gradients, metric.scale, obstacles, final=True)
    return Warmup(
        draws, gradients, metric, ess >= SETTLED_ESS, segment.outcomes.lost.mean(), segment.spacing, replaced
    )


def apart(draws: np.ndarray, home: np.ndarray) -> np.ndarray:
    """Which chains of `draws`, [chains, draws, dimension], lie far from `home`, [draws, dimension]."""
    distances = np.abs(draws.mean(axis=1) - home.mean(axis=0))
    return (distances > _APART * np.sqrt((draws.var(axis=1) + home.var(axis=0)) / 2)).any(axis=1)


def _survivors(segment: Draws, draws: np.ndarray, length: int, random: np.random.Generator) -> np.ndarray:
    """For each chain, its own index or, if it is stuck or far from the best chain, that of a replacement."""
    stuck = (np.diff(segment.potential) != 0).mean(axis=1) < 0.1
    # If the only chains that move are far from the posterior, the metric is at fault, so none is stuck.
    stuck &= not (stuck | (segment.late().log_mass() < segment.late().log_mass().max() - DIVERGENCE)).all()
    log_mass, late = np.where(stuck, -np.inf, segment.late().log_mass()), draws[:, draws.shape[1] // 2 :]
    slight = log_mass < log_mass.max() - _NEGLIGIBLE * (1 + np.sqrt(draws.shape[2] / 2))
    elsewhere = apart(late, late[log_mass.argmax()])
    if elsewhere.any() and length <= _PATIENCE:
        elsewhere &= effective_size(late - late.mean(axis=1, keepdims=True)).min() >= _OWN_ESS * len(late)
    astray = stuck | slight | elsewhere
    chains = np.arange(len(astray))
    return chains if astray.all() else np.where(astray, random.choice(chains[~astray], len(chains)), chains)


def _level(potential: np.ndarray, dimension: int) -> bool:
    """Whether the chains' mean potentials agree, to within 8 nats plus 4 sds of a Gaussian's potential."""
    return bool(np.ptp(potential.mean(axis=1)) < 4 * np.sqrt(dimension / 2) + 8)
