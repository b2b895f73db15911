"""Randomised HMC as the paper's baseline, which averages over every transition."""

import math
import operator
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.density.traced.target import to_jax
from ububu_dist.errors import NumericalError
from ububu_dist.inference.chains import MOST_BATCHES, ChainFunctions, Chains
from ububu_dist.inference.compare.efficiency import Units
from ububu_dist.inference.opening import OpenRun
from ububu_dist.inference.planning import pool_size_for
from ububu_dist.mcmc.hmc import Draws
from ububu_dist.transforms.geometry import Geometry

ACCEPTANCE = (0.65, 0.8)
_PERSISTENCE = 0.7  # the paper's α
_WARM_UP_SHARE = 0.1  # of the budget
_FEWEST_TRANSITIONS = (10, 50)  # of each chain: to burn in, and for its average to mean something
_ENERGY_ERROR, _ROUNDING_POINTS = (
    0.03,
    8,
)  # rounding of the density, in nats, that leaves the acceptance alone
_MOST_OUTPUTS = 1 << 22  # values that are held at once


class _ChainTotals(NamedTuple):
    transitions: int = 0  # of each chain
    steps: float = 0.0  # over all chains, as is the next
    acceptance: float = 0.0
    sums: Any = 0.0  # of each chain, as `_sums` gives them

    def plus(self, other: "_ChainTotals") -> "_ChainTotals":
        return _ChainTotals._make(map(operator.add, self, other))


class Sampler(Chains):
    """Compiled chains in a run's coordinates and dtype. Call `warm_up`, then `sample`, then `units`."""

    def __init__(self, run: OpenRun, chains: int) -> None:
        plan, target = run.directory.plan, to_jax(run.density)
        geometry = Geometry.from_arrays(run.directory.geometry_arrays(), target)
        run.pools.has_model &= not target.in_blocks  # the workers may hold a surrogate in its place
        device = run.pools.for_work(math.inf).device()
        width = pool_size_for(target, geometry, plan.settings, plan.sizing, device, 1).sizing.batch
        width = min(width, chains if device.is_gpu else math.ceil(chains / MOST_BATCHES))
        super().__init__(target, geometry, run.pools, plan.seed, chains, width, compiled=True)
        self._readout, self._totals = run.directory.calibration.readout, _ChainTotals()
        self.notices: list[Notice] = []
        self.warm_up_gradients = 0
        if plan.settings.dtype == "float32":
            self._try_float32()

    def _try_float32(self) -> None:
        potentials = partial(_potentials, self.starts(_ROUNDING_POINTS))
        (exact,) = self.map([potentials])
        self.dtype = "float32"
        with np.errstate(invalid="ignore"):
            rounding = float(np.std(self.map([potentials])[0] - exact))
        if not rounding < _ENERGY_ERROR:
            self.dtype = "float64"
            message = (
                f"RHMC ran in float64, because float32 rounds the log density by {rounding:.2g}, which "
                'would upset its Metropolis test. For equal precision, set dtype = "float64".'
            )
            self.notices.append(Notice("rhmc-float64", message))

    def warm_up(self, budget: float) -> None:
        """Tune the chains and burn them in, for longer if the `budget` of gradients is large."""
        self.warm_up_gradients = self.tune(sum(ACCEPTANCE) / 2)
        self.tuning = self.tuning._replace(persistence=_PERSISTENCE)
        transitions = max(round(_WARM_UP_SHARE * budget / self.gradients(1)), _FEWEST_TRANSITIONS[0])
        self.warm_up_gradients += round(self._summed(transitions).steps)

    def sample(self, budget: float) -> None:
        """Spend about this many gradients."""
        self._totals = self._totals.plus(
            self._summed(max(round(budget / self.gradients(1)), _FEWEST_TRANSITIONS[1]))
        )

    def _summed(self, transitions: int) -> _ChainTotals:
        total, length = _ChainTotals(), max(_MOST_OUTPUTS // self.count, 1)
        for done in range(0, transitions, length):
            leg = self.leg(min(length, transitions - done), 1, partial(_sums, self._readout.centre))
            own = _ChainTotals(leg.steps.shape[1], leg.steps.sum(), leg.acceptance.sum(dtype=float), leg.read)
            total = total.plus(own)
        return total

    def acceptance(self) -> float:
        total = self._totals
        return total.acceptance / (self.count * total.transitions)

    def units(self) -> Units:
        total = self._totals
        if not np.isfinite(total.sums).all():
            raise NumericalError("An output was not finite in an RHMC chain. Check the model's observables.")
        return Units.of_chains(total.sums / total.transitions, total.steps / self.count, self._readout)


def _potentials(z: np.ndarray, functions: ChainFunctions) -> np.ndarray:
    return functions.evaluate(z)[0]


def _sums(
    centre: np.ndarray, functions: ChainFunctions, rounds: Iterator[Draws], random: np.random.Generator
) -> np.ndarray:
    """The `Reading` of [chains, 2, outputs]: the sums of y = output - `centre`, and of y²."""
    total = np.zeros(())
    for draws in rounds:
        length = max(_MOST_OUTPUTS // (len(centre) * len(draws.z)), 1)
        for z in np.split(draws.z, range(length, draws.z.shape[1], length), axis=1):
            y = functions.outputs(np.concatenate(z)).reshape(*z.shape[:2], -1) - centre
            total = total + np.stack([y.sum(axis=1), np.einsum("cdo,cdo->co", y, y)], axis=1)
    return total
