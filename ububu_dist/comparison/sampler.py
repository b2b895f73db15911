"""Independent RHMC chains on a pool's workers, in the coordinates of a stored run."""

import math
from functools import partial

import jax
import numpy as np
from scipy.special import ndtri

from ububu_dist.comparison.efficiency import Units
from ububu_dist.comparison.stretch import Stretch
from ububu_dist.errors import NumericalError
from ububu_dist.geometry.geometry import Geometry
from ububu_dist.kernels.noise import start_normals
from ububu_dist.kernels.rhmc import Sums
from ububu_dist.models.target import Target
from ububu_dist.multilevel.records import Notice
from ububu_dist.planning import crew_for
from ububu_dist.sampling.pool import Pool, share_run
from ububu_dist.store.directory import RunDirectory
from ububu_dist.streams import Stream, chain_keys
from ububu_dist.tuning import probes

ACCEPTANCE = (0.65, 0.8)
_AIM = sum(ACCEPTANCE) / 2
_ROUND_TRANSITIONS = 5  # per chain
_LEAST_ROUND = 300  # transitions over all chains, which measure the acceptance to about 0.02
_FEWEST_ROUNDS, _MOST_ROUNDS = 8, 40
_WARM_UP_SHARE = 0.1
_FEWEST_TRANSITIONS = 50
_LONGEST = 10_000  # E_L
_ENERGY_ERROR = 0.03  # rounding of U, in nats, that leaves the acceptance as it is
_PIECES = 4


class Sampler:
    """Call `warm_up`, then `sample` once or more, then `units`."""

    def __init__(self, directory: RunDirectory, target: Target, pool: Pool, chains: int) -> None:
        geometry = Geometry.from_arrays(directory.geometry_arrays(), target)
        self._pool, self._readout = pool, directory.calibration.readout
        pool.share("target", target)
        share_run(pool, geometry, self._readout)
        self.chains = chains
        self.notices: list[Notice] = []
        plan = directory.plan
        crew = crew_for(target, geometry, plan.settings, plan.sizing, pool.device(), 1)
        self._width = min(crew.sizing.batch, math.ceil(chains / _PIECES))
        self._keys = chain_keys(directory.plan.seed, Stream.RHMC, 0, 0, np.arange(chains))
        least, most = geometry.curvatures
        position, velocity = start_normals(self._keys, target.dimension)
        position /= math.sqrt(most)
        self.dtype = self._safe_dtype(directory.plan.settings.dtype, position[:8])
        self._state = [position.astype(self.dtype), velocity.astype(self.dtype)]
        self._duration = 1 / math.sqrt(least)
        self.step_size = target.dimension**-0.25 / math.sqrt(most)
        self._clock = 0
        self.warm_up_steps = 0
        self._sums: Sums | None = None

    @property
    def mean_length(self) -> float:
        """E_L, such that E_L·h = 1/√m."""
        return min(max(self._duration / self.step_size, 1.0), _LONGEST)

    @property
    def acceptance(self) -> float:
        assert self._sums is not None
        return _acceptance(self._sums)

    def warm_up(self, budget: float) -> None:
        """Tune the step, then burn in with it fixed, for longer if the `budget` of gradients is large."""
        transitions = max(_ROUND_TRANSITIONS, _LEAST_ROUND / self.chains)
        for done in range(1, _MOST_ROUNDS + 1):
            acceptance = _acceptance(self._advance(transitions * self.mean_length))
            if done >= _FEWEST_ROUNDS and abs(acceptance - _AIM) < 0.035:
                break
            # In high dimension the acceptance is 2Φ(-c·h²). Later rounds are damped, to average out noise.
            factor = math.sqrt(ndtri(_AIM / 2) / ndtri(np.clip(acceptance, 0.01, 0.99) / 2))
            self.step_size *= factor ** (0.7 if done < _FEWEST_ROUNDS or acceptance < 0.3 else 0.35)
        self._advance(max(2 * transitions * self.mean_length, _WARM_UP_SHARE * budget / self.chains))
        self.warm_up_steps = self._clock

    def sample(self, budget: float) -> None:
        """Spend about this many gradients, and at least enough for a chain's average to mean something."""
        sums = self._advance(max(budget / self.chains, _FEWEST_TRANSITIONS * self.mean_length))
        self._sums = sums if self._sums is None else jax.tree.map(np.add, self._sums, sums)

    def units(self) -> Units:
        assert self._sums is not None
        sums = self._sums
        averages = np.stack([sums.first, sums.second], axis=1) / np.asarray(sums.transitions)[:, None, None]
        if not np.isfinite(averages).all():
            raise NumericalError("An output was not finite in an RHMC chain. Check the model's observables.")
        return Units.of_chains(averages, self._clock - self.warm_up_steps, self._readout)

    def _advance(self, steps: float) -> Sums:
        span = range(self._clock, self._clock + math.ceil(steps))
        position, velocity = self._state
        cuts = [slice(at, at + self._width) for at in range(0, self.chains, self._width)]
        pieces = self._pool.map(
            [
                Stretch(self._keys[cut], position[cut], velocity[cut], span, self.step_size, self.mean_length)
                for cut in cuts
            ]
        )
        *self._state, sums = jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)
        self._clock = span.stop
        return sums

    def _safe_dtype(self, dtype: str, points: np.ndarray) -> str:
        """The Metropolis test needs U to a fraction of a nat, which float32 loses on large data."""
        if dtype == "float64":
            return dtype
        exact, rounded = (
            self._pool.map([partial(probes.evaluate, points=points, dtype=each, width=self._width)])[0][0]
            for each in ("float64", dtype)
        )
        error = np.std(rounded - exact)
        if error < _ENERGY_ERROR:
            return dtype
        message = (
            f"RHMC ran in float64, because float32 rounds the log density by {error:.2g}, which would upset "
            'its Metropolis test. For equal precision, set dtype = "float64".'
        )
        self.notices.append(Notice("rhmc-float64", message))
        return "float64"


def _acceptance(sums: Sums) -> float:
    return float(sums.acceptance.sum() / sums.transitions.sum())
