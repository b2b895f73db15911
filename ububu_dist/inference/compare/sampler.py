"""Randomised HMC as the paper's baseline, which averages over every transition."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.density.traced.target import to_jax
from ububu_dist.errors import NumericalError
from ububu_dist.inference.chains import MOST_BATCHES, ChainFunctions, Chains, Leg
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


class Sampler(Chains):
    """Compiled chains in a run's coordinates and dtype. Call `warm_up`, then `sample`, then `units`."""

    def __init__(self, run: OpenRun, chains: int) -> None:
        plan, target = run.directory.plan, to_jax(run.density)
        geometry = Geometry.from_arrays(run.directory.geometry_arrays(), target)
        device = run.pools.for_work(math.inf).device()
        width = pool_size_for(target, geometry, plan.settings, plan.sizing, device, 1).sizing.batch
        width = min(width, chains if device.is_gpu else math.ceil(chains / MOST_BATCHES))
        super().__init__(target, geometry, run.pools, plan.seed, chains, width, compiled=True)
        self._readout, self._legs = run.directory.calibration.readout, list[Leg]()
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
        self.warm_up_gradients += int(
            self.run(1, transitions, partial(_sums, self._readout.centre)).steps.sum()
        )

    def sample(self, budget: float) -> None:
        """Spend about this many gradients."""
        transitions = max(round(budget / self.gradients(1)), _FEWEST_TRANSITIONS[1])
        self._legs.append(self.run(transitions, reading=partial(_sums, self._readout.centre)))

    def acceptance(self) -> float:
        return float(np.hstack([leg.acceptance for leg in self._legs]).mean())

    def units(self) -> Units:
        steps = np.hstack([leg.steps for leg in self._legs])
        averages = np.sum([leg.read for leg in self._legs], axis=0) / steps.shape[1]
        if not np.isfinite(averages).all():
            raise NumericalError("An output was not finite in an RHMC chain. Check the model's observables.")
        return Units.of_chains(averages, steps.sum(axis=1).mean(), self._readout)


def _potentials(z: np.ndarray, functions: ChainFunctions) -> np.ndarray:
    return functions.evaluate(z)[0]


def _sums(
    centre: np.ndarray, functions: ChainFunctions, rounds: Iterator[Draws], random: np.random.Generator
) -> np.ndarray:
    """The `Reading` of [chains, 2, outputs]: the sums of y = output - `centre`, and of y²."""
    total = np.zeros(())
    for draws in rounds:
        y = functions.outputs(np.concatenate(draws.z)).reshape(*draws.z.shape[:2], -1) - centre
        total = total + np.stack([y.sum(axis=1), np.einsum("cdo,cdo->co", y, y)], axis=1)
    return total
