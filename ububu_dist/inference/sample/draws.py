"""Plain draws in one map. They are taken again, with a shorter step or further apart, until they are sound."""

import math
from typing import NamedTuple

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.density.budget import Budget
from ububu_dist.inference.chains import Chains, Leg
from ububu_dist.inference.sample.checks import Mixing
from ububu_dist.mcmc.adaptation import HALVINGS
from ububu_dist.mcmc.convergence import effective_size
from ububu_dist.mcmc.hmc import Tuning

_ACCEPTANCE = 0.9  # higher than is efficient for a Gaussian, so that chains seldom stick in a stiff tail
_TRIAL = (40, 600)  # transitions that burn in and measure the mixing: of each chain at least, and in all
# Shares of the number of draws. The worst ESS aims at the first, and the draws are taken again below the
# second. With 4,000 draws those are 1,000, which is usual in Stan, and 600, safely above the warning.
_AIM, _ENOUGH = 0.25, 0.15
_MOST_SECONDS, _MOST_TIMES = (
    30.0,
    4,
)  # the last map's draws may take this long, or this many times their least
_MOST_THINNING = 64
_USUAL_STEPS = 5  # in a trajectory, where the map is good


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
    trial = max(_TRIAL[0], _TRIAL[1] // chains.count)
    leg, halvings = chains.run(trial), HALVINGS * (not once)
    least = chains.count * draws * (min if seconds else max)(chains.tuning.mean_steps, _USUAL_STEPS)
    budget = Budget(chains.density, seconds or _MOST_SECONDS, (_MOST_TIMES * least, math.inf))
    every, drawn = _thinning(leg.read[:, trial // 4 :, 1:]), None
    while True:
        if (
            leg.diverged.any()
            and halvings
            and (drawn is None or 2 * chains.gradients(draws * every) < budget.left)
        ):
            chains.tuning, halvings = chains.tuning.halved(), halvings - 1
        elif leg.diverged.any() and seconds and not once:
            return None
        elif drawn is not None:
            mixing = Mixing.of(chains.density.layout, drawn.values)
            shortfall = mixing.shortfall(_ENOUGH * chains.count * draws)
            wanted = math.ceil(every * shortfall * _AIM / _ENOUGH)
            affordable = min(int(budget.left / chains.gradients(draws)), _MOST_THINNING)
            if shortfall <= 1 or once or (affordable < 2 * every and not seconds):
                return drawn._replace(notices=tuple(mixing.notices(drawn.statistics["diverging"])))
            every = wanted
        affordable = max(min(int(budget.left / chains.gradients(draws)), _MOST_THINNING), 1)
        if every > affordable and seconds and not once:
            return None
        every = min(every, affordable)
        budget.spend(chains.gradients(draws * every))
        drawn = _recorded(chains, leg := chains.run(draws, every), every)


def _thinning(z: np.ndarray) -> int:
    """The transitions between draws that should reach the aim, from some consecutive draws of z."""
    ess = min(effective_size(each).min() for each in (z, (z - z.mean(axis=(0, 1))) ** 2))
    return max(round(_AIM * z[..., 0].size / max(ess, 1)), 1)


def _recorded(chains: Chains, leg: Leg, every: int) -> Drawn:
    size, z = leg.read.shape[:2], leg.read[..., 1:]
    x = chains.host.locate(np.concatenate(z))
    acceptance, diverged, steps = (each.reshape(*size, every) for each in leg[:3])
    statistics = {
        "diverging": diverged.any(axis=2),
        "acceptance_rate": acceptance.mean(axis=2, dtype=float),
        "lp": -leg.read[..., 0],
        "n_steps": steps.sum(axis=2),
        "step_size": np.full(size, chains.tuning.step_size),
    }
    return Drawn(
        chains.density.outputs(x).reshape(*size, -1), x.reshape(z.shape), statistics, (), chains.tuning
    )
