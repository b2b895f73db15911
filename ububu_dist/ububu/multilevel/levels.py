"""The terms of the estimator: how many copies each has, and how the tail's levels are drawn and weighed."""

import math
from typing import NamedTuple

import numpy as np

from ububu_dist.base.streams import Stream, chain_keys
from ububu_dist.job.options import Settings

TAIL = "tail"
_TAIL_CODE = 0xFFFF


class Term(NamedTuple):
    name: str
    level: int  # the coarsest rung
    rungs: int  # for the tail, the smallest possible number
    copies: int  # per replicate

    @property
    def code(self) -> int:
        """The number that identifies the term when its chains' random keys are derived."""
        return _TAIL_CODE if self.name == TAIL else self.level + self.rungs - 1


def expected_copies(settings: Settings, level: int) -> float:
    """c_l·N, rounded so that an irrational φ_N cannot turn 8 copies into 8.000000000000002 and so 9."""
    return float(f"{settings.level_fraction * settings.chains * settings.level_decay**-level:.12g}")


def tail_level(settings: Settings) -> int:
    """L: the least level with c_l·N <= 1, unless the user's cap comes first."""
    level = 0
    while expected_copies(settings, level) > 1 and level + 1 != settings.max_level:
        level += 1
    return level


def terms(settings: Settings) -> tuple[Term, ...]:
    """The terms of one replicate, in plan order. HMC has no step-size bias, so it needs only term 0."""
    if settings.metropolised:
        return (Term("0", 0, 1, settings.chains),)
    last = tail_level(settings)
    pairs = [Term(f"{at}-{at + 1}", at, 2, math.ceil(expected_copies(settings, at))) for at in range(last)]
    return (Term("0", 0, 1, settings.chains), *pairs, Term(TAIL, last, 2, 1))


def tail_probabilities(settings: Settings) -> np.ndarray:
    """p_l for l = L+1, L+2, ..., until all that remain sum to less than 2^-53."""
    probabilities = []
    level = tail_level(settings) + 1
    while expected_copies(settings, level) / (1 - 1 / settings.level_decay) >= 2.0**-53:
        if settings.metropolised or (settings.max_level is not None and level >= settings.max_level):
            break
        probabilities.append(expected_copies(settings, level))
        level += 1
    return np.array(probabilities)


def draw_tails(settings: Settings, seed: int, replicates: range) -> np.ndarray:
    """For each replicate, a bit mask of its Bernoulli draws: bit k is I_{L+1+k}."""
    masks = np.zeros(len(replicates), np.int64)
    for bit, probability in enumerate(tail_probabilities(settings)):
        words = chain_keys(seed, Stream.LEVELS, np.asarray(replicates), 0, bit)
        uniform = (words[:, 0] + words[:, 1] * 2.0**-32) * 2.0**-32
        masks |= (uniform < probability).astype(np.int64) << bit
    return masks


def tail_rungs(mask: int) -> int:
    return 2 + int(mask).bit_length()


def tail_weights(settings: Settings, mask: int) -> np.ndarray:
    """The tail as a weighted sum of its rungs' averages, coarsest first."""
    first = tail_level(settings)
    on_differences = np.zeros(tail_rungs(mask) - 1)
    on_differences[0] = 1 / (1 - settings.richardson)
    for depth in range(1, len(on_differences)):
        if mask >> (depth - 1) & 1:
            on_differences[depth] = 1 / expected_copies(settings, first + depth)
            on_differences[0] -= on_differences[depth] * settings.richardson**depth
    return -np.diff(on_differences, prepend=0, append=0)
