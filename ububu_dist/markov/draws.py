"""Plain draws from tuned chains, taken again more carefully if they fail their checks."""

import math
from typing import NamedTuple

import jax
import numpy as np

from ububu_dist.markov.checks import DIVERGENCES, check_draws
from ububu_dist.markov.walkers import MOST_PIECES, Walkers
from ububu_dist.models.target import Target
from ububu_dist.multilevel.records import Notice
from ububu_dist.report.voice import Voice
from ububu_dist.sampling.pool import Pool
from ububu_dist.store.directory import RunDirectory

_ACCEPTANCE = 0.9  # higher than is efficient for a Gaussian, so that chains seldom stick in a stiff tail
_TRANSITIONS = 4  # between draws, which leaves a Gaussian's nearly independent
_ATTEMPTS = 4  # each costs twice the one before
_PIECE_SECONDS = 2e-4  # of a step. Narrower batches would spend most of their time on the loop itself.
_ROUND_VALUES, _ROUND_DRAWS = 1 << 24, 250  # what workers return at once, and so how long a lost one costs
# The set-up's notices that hold for any sampler.
_ABOUT_THE_POSTERIOR = ("not-mixing", "funnel", "gradient-mismatch", "unchecked-gradient")


class Drawn(NamedTuple):
    values: np.ndarray  # [chains, draws, outputs]
    statistics: dict[str, np.ndarray]  # [chains, draws], under ArviZ's names
    notices: tuple[Notice, ...]


def draw(
    directory: RunDirectory, target: Target, pool: Pool, voice: Voice, seed: int, chains: int, draws: int
) -> Drawn:
    pieces = min(math.ceil(chains * directory.plan.sizing.step_seconds / _PIECE_SECONDS), MOST_PIECES)
    with voice.stage("Tuning RHMC"):
        walkers = Walkers(directory, target, pool, seed, chains, pieces, summed=False)
        walkers.tune(_ACCEPTANCE)
    doubts = tuple(notice for notice in directory.setup.notices if notice.code in _ABOUT_THE_POSTERIOR)
    transitions, bounded = (
        _TRANSITIONS,
        directory.plan.settings.rebound or directory.plan.settings.metropolised,
    )
    # No more care would find a mode that the set-up has had to leave out.
    for attempt in range(1 if doubts else _ATTEMPTS):
        with voice.stage("Drawing again, more carefully" if attempt else "Drawing"):
            values, statistics = _take(walkers, target, transitions, draws, bounded)
            notices = tuple(check_draws(target.layout, values, statistics["diverging"]))
        if not notices:
            break
        if notices[0].code == DIVERGENCES:
            walkers.step_size /= 2
        else:
            transitions *= 2
    return Drawn(values, statistics, (*doubts, *notices))


def _take(
    walkers: Walkers, target: Target, transitions: int, draws: int, bounded: bool
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Where the support is `bounded`, a trajectory that leaves it has not diverged, and is only rejected."""
    steps = math.ceil(transitions * walkers.mean_length)
    widest = walkers.chains * max(target.dimension, target.outputs)
    each = int(np.clip(_ROUND_VALUES // widest, 1, _ROUND_DRAWS))
    rounds = [walkers.advance(steps, min(each, draws - done)) for done in range(0, draws, each)]
    sums, potential, values = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *rounds)
    with np.errstate(invalid="ignore"):
        return values, {
            "diverging": (sums.diverged if bounded else sums.diverged + sums.lost) > 0,
            "acceptance_rate": sums.acceptance / sums.transitions,
            "lp": -potential.astype(np.float64),
            "n_steps": np.full(potential.shape, steps),
            "step_size": np.full(potential.shape, walkers.step_size),
        }
