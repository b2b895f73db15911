"""RHMC as the paper's baseline, which averages over every transition."""

import jax
import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.density.traced.target import Target
from ububu_dist.errors import NumericalError
from ububu_dist.inference.chains import MOST_PIECES, Walkers, acceptance
from ububu_dist.inference.compare.efficiency import Units
from ububu_dist.store.directory import RunDirectory
from ububu_dist.ububu.kernels.rhmc import Sums
from ububu_dist.ububu.worker.pool import Pool

ACCEPTANCE = (0.65, 0.8)
_WARM_UP_SHARE = 0.1
_FEWEST_TRANSITIONS = 50


class Sampler(Walkers):
    """Call `warm_up`, then `sample` once or more, then `units`."""

    def __init__(self, directory: RunDirectory, target: Target, pool: Pool, chains: int) -> None:
        super().__init__(directory, target, pool, directory.plan.seed, chains, MOST_PIECES, summed=True)
        self._readout = directory.calibration.readout
        self.notices: list[Notice] = []
        if self.dtype != directory.plan.settings.dtype:
            message = (
                f"RHMC ran in float64, because float32 rounds the log density by {self.rounding:.2g}, which "
                'would upset its Metropolis test. For equal precision, set dtype = "float64".'
            )
            self.notices.append(Notice("rhmc-float64", message))
        self.warm_up_steps = 0
        self._sums: Sums | None = None

    @property
    def acceptance(self) -> float:
        assert self._sums is not None
        return acceptance(self._sums)

    def warm_up(self, budget: float) -> None:
        """It is longer if the `budget` of gradients is large."""
        self.tune(sum(ACCEPTANCE) / 2, _WARM_UP_SHARE * budget / self.chains)
        self.warm_up_steps = self.clock

    def sample(self, budget: float) -> None:
        """Spend about this many gradients, and at least enough for a chain's average to mean something."""
        sums = self.advance(max(budget / self.chains, _FEWEST_TRANSITIONS * self.mean_length)).sums
        self._sums = sums if self._sums is None else jax.tree.map(np.add, self._sums, sums)

    def units(self) -> Units:
        assert self._sums is not None
        sums = self._sums
        averages = np.concatenate([sums.first, sums.second], axis=1) / np.asarray(sums.transitions)[..., None]
        if not np.isfinite(averages).all():
            raise NumericalError("An output was not finite in an RHMC chain. Check the model's observables.")
        return Units.of_chains(averages, self.clock - self.warm_up_steps, self._readout)
