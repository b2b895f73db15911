"""Plain draws in one map. The chains run, with a shorter step if they diverge, until the draws are sound."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.density.budget import Budget
from ububu_dist.inference.chains import ChainFunctions, Chains, Leg
from ububu_dist.inference.sample.checks import Mixing
from ububu_dist.mcmc.adaptation import HALVINGS
from ububu_dist.mcmc.convergence import effective_size
from ububu_dist.mcmc.hmc import Draws, Tuning

_ACCEPTANCE = 0.9  # higher than is efficient for a Gaussian, so that chains seldom stick in a stiff tail
_BURN_IN = 30  # transitions. The chains start from the warm-up's draws, or from the Laplace Gaussian.
_LEG = 250  # draws of each chain that are taken at once. A divergence costs one leg, which is taken again.
# The worst ESS that is aimed at, as a share of the number of draws. With 4,000 draws the first gives 1,000,
# which is usual in Stan. If that would take over _CHEAP_SECONDS, the aim is 450, just above the warning.
_AIM, ENOUGH, _CHEAP_SECONDS = 0.25, 0.1125, 1.0
# The chains are lengthened to this many times what the ESS so far calls for. But they at most double before
# the next check, since a low ESS is itself uncertain.
_MARGIN, _MOST_GROWTH = 1.25, 2.0
_MOST_SECONDS = 30.0  # for the draws in the last map
_USUAL_STEPS = 20  # for each draw, which the chains may always take, whatever a gradient costs


class Drawn(NamedTuple):
    values: np.ndarray  # [chains, draws, outputs]
    x: np.ndarray  # [chains, draws, dimension]
    statistics: dict[str, np.ndarray]  # [chains, draws], under ArviZ's names
    notices: tuple[Notice, ...]
    tuning: Tuning = Tuning(1.0, (1, 1))


def draw(chains: Chains, draws: int, seconds: float | None, once: bool = False) -> Drawn | None:
    """Tune the chains, and take `draws` from each.

    Args:
        chains: Not yet tuned.
        draws: From each chain.
        seconds: What another map would cost, if there is one to try.
        once: Accept the first draws, because no more care would make them right.

    Returns:
        The draws, with any warnings. Or None, if `seconds` is given and sound draws would take longer than
        that, beyond what they would take in any map.
    """
    chains.tune(_ACCEPTANCE)
    chains.run(1, _BURN_IN)
    budget = Budget(chains.density, seconds or _MOST_SECONDS, (_USUAL_STEPS * chains.count * draws, math.inf))
    may_give_up, halvings = seconds is not None and not once, HALVINGS * (not once)
    taken, wanted = _Taken(chains, draws), draws  # the transitions of each chain
    while True:
        while (left := wanted - taken.transitions) > 0:
            every = wanted // draws
            leg = chains.run(min(-(-left // every), _LEG), every, _with_energy)
            budget.spend(leg.steps.sum())
            if leg.diverged.any() and halvings and 2 * chains.gradients(left) < budget.left:
                chains.tuning, halvings = chains.tuning.halved(), halvings - 1
            elif (leg.diverged.any() and may_give_up) or (
                may_give_up
                and not taken.transitions
                and _forecast(leg, ENOUGH * chains.count * draws) > budget.left
            ):
                return None
            else:
                taken.add(leg)
        drawn = taken.evenly_spaced()
        affordable = budget.left / chains.gradients(wanted)
        for quick in (True, False):  # the full check is costly, so it waits until the quick one is passed
            mixing = Mixing.of(chains.density.layout, drawn.values, quick)
            enough, aim = (mixing.shortfall(share * chains.count * draws) for share in (ENOUGH, _AIM))
            if enough - 1 > max(affordable, 0) and may_give_up:
                return None
            shortfall = aim if chains.seconds(aim * wanted) < _CHEAP_SECONDS else enough
            if shortfall > 1 and not once and affordable >= _MARGIN - 1:
                break
        else:
            return drawn._replace(notices=tuple(mixing.notices(drawn.statistics["diverging"])))
        wanted = math.ceil(taken.transitions * min(_MARGIN * shortfall, _MOST_GROWTH, 1 + affordable))


def _with_energy(
    functions: ChainFunctions, rounds: Iterator[Draws], random: np.random.Generator
) -> np.ndarray:
    """The `Reading` of [chains, draws, 2 + dimension]: the potential, the Hamiltonian, then z."""
    return np.concatenate([np.dstack([each.potential, each.energy, each.z]) for each in rounds], axis=1)


def _forecast(leg: Leg, ess: float) -> float:
    """The gradients that this ESS would take, to judge by one leg."""
    if leg.read.shape[1] < _LEG:
        return 0.0
    return leg.steps.sum() * ess / max(effective_size(leg.read[..., 2:]).min(), 1)


class _Taken:
    """The transitions so far. Of their states it keeps only as many as will be returned."""

    def __init__(self, chains: Chains, draws: int) -> None:
        self._chains, self._draws, self.transitions = chains, draws, 0
        self._outcomes: list[tuple[np.ndarray, ...]] = []
        self._times: list[np.ndarray] = []  # the number of transitions before each state
        self._states: list[np.ndarray] = []  # [chains, states, 2 + dimension]

    def add(self, leg: Leg) -> None:
        length, states = leg.steps.shape[1], leg.read.shape[1]
        self._outcomes.append((*leg[:3], np.full(leg.steps.shape, self._chains.tuning.step_size)))
        self._times.append(self.transitions + np.arange(1, states + 1) * (length // states))
        self._states.append(leg.read)
        self.transitions += length

    def evenly_spaced(self) -> Drawn:
        """The draws, each with statistics of the transitions since the one before."""
        times, ranks = np.concatenate(self._times), np.arange(self._draws)
        nearest = np.searchsorted(times, (ranks + 1) * self.transitions // self._draws)
        chosen = np.minimum.accumulate((nearest - ranks)[::-1])[::-1].clip(0) + ranks  # so that none repeats
        self._times, self._states = [times[chosen]], [np.concatenate(self._states, axis=1)[:, chosen]]
        (ends,), (states,), chains = self._times, self._states, self._chains
        starts = np.append(0, ends[:-1])
        acceptance, diverged, steps, step_size = map(np.hstack, zip(*self._outcomes, strict=True))
        statistics = {
            "diverging": np.logical_or.reduceat(diverged, starts, axis=1),
            "acceptance_rate": np.add.reduceat(acceptance, starts, axis=1, dtype=float) / (ends - starts),
            "energy": states[..., 1],
            "lp": -states[..., 0],
            "n_steps": np.add.reduceat(steps, starts, axis=1),
            "step_size": step_size[:, ends - 1],
        }
        x, size = chains.host.locate(np.concatenate(states[..., 2:])), states.shape[:2]
        return Drawn(
            chains.density.outputs(x).reshape(*size, -1), x.reshape(*size, -1), statistics, (), chains.tuning
        )
