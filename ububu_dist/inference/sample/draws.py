"""Plain draws from tuned chains, taken again more carefully if they fail their checks."""

import math
from typing import NamedTuple

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.density.traced.target import Target
from ububu_dist.inference.chains import Walkers
from ububu_dist.inference.readings import Outputs
from ububu_dist.inference.sample.checks import DIVERGENCES, about_the_posterior, check_draws
from ububu_dist.report.voice import Voice
from ububu_dist.store.directory import RunDirectory
from ububu_dist.ububu.worker.pool import Pool

_ACCEPTANCE = 0.9  # higher than is efficient for a Gaussian, so that chains seldom stick in a stiff tail
_TRANSITIONS = 4  # between draws, which leaves a Gaussian's nearly independent
_ATTEMPTS = 4  # each costs twice the one before


class Drawn(NamedTuple):
    values: np.ndarray  # [chains, draws, outputs]
    x: np.ndarray  # [chains, draws, dimension]
    statistics: dict[str, np.ndarray]  # [chains, draws], under ArviZ's names
    notices: tuple[Notice, ...]


def draw(
    directory: RunDirectory, target: Target, pool: Pool, voice: Voice, seed: int, chains: int, draws: int
) -> Drawn:
    with voice.stage("Tuning RHMC"):
        walkers = Walkers(directory, target, pool, seed, chains)
        walkers.tune(_ACCEPTANCE)
    doubts, transitions = about_the_posterior(directory), _TRANSITIONS
    # No more care would find a mode that the set-up has had to leave out.
    for attempt in range(1 if doubts else _ATTEMPTS):
        with voice.stage("Drawing again, more carefully" if attempt else "Drawing"):
            read, statistics = _take(walkers, transitions, draws)
            values, x = np.split(read, [target.outputs], axis=2)
            notices = tuple(check_draws(target.layout, values, statistics["diverging"]))
        if not notices:
            break
        if notices[0].code == DIVERGENCES:
            walkers.step_size /= 2
        else:
            transitions *= 2
    return Drawn(values, x, statistics, (*doubts, *notices))


def _take(walkers: Walkers, transitions: int, draws: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    steps = math.ceil(transitions * walkers.mean_length)
    sums, potential, values = walkers.take(steps, draws, Outputs())
    with np.errstate(invalid="ignore"):
        return values, {
            "diverging": walkers.diverged(sums) > 0,
            "acceptance_rate": np.divide(sums.acceptance, sums.transitions),
            "lp": -potential.astype(np.float64),
            "n_steps": np.full(potential.shape, steps),
            "step_size": np.full(potential.shape, walkers.step_size),
        }
