"""Independent RHMC chains on a pool's workers, in the coordinates of a stored run."""

import math
from functools import partial

import jax
import numpy as np
from scipy.special import ndtri

from ububu_dist.base.streams import Stream, chain_keys
from ububu_dist.density.traced.target import Target
from ububu_dist.inference.planning import pool_size_for
from ububu_dist.inference.readings import Reading
from ububu_dist.inference.segment import Legs, Segment
from ububu_dist.store.directory import RunDirectory
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.ububu.kernels.noise import start_normals
from ububu_dist.ububu.kernels.rhmc import Sums
from ububu_dist.ububu.pilot import probes
from ububu_dist.ububu.worker.pool import Pool, share_run

MOST_PIECES = 4  # whatever the pool, so that the chains do not depend on it
_PIECE_SECONDS = 2e-4  # of a step. Narrower batches would spend most of their time on the loop itself.
_ROUND_VALUES, _ROUND_DRAWS = 1 << 24, 250  # what workers return at once, and so how long a lost one costs
_ROUND_TRANSITIONS = 5  # per chain
_LEAST_ROUND = 300  # transitions over all chains, which measure the acceptance to about 0.02
_FEWEST_ROUNDS, _MOST_ROUNDS = 8, 40
_NEAR_ENOUGH = 0.035  # to the acceptance aimed at
_LONGEST = 10_000  # E_L
_ENERGY_ERROR = 0.03  # rounding of U, in nats, that leaves the acceptance as it is
_ROUNDING_POINTS = 8
_RETREATS = 30  # halvings of a start's distance from the centre, until it is inside the support


class Walkers:
    def __init__(
        self,
        directory: RunDirectory,
        target: Target,
        pool: Pool,
        seed: int,
        chains: int,
        pieces: int | None = None,
        summed: bool = False,
        dtype: str | None = None,
    ) -> None:
        """On cores, the chains run in about this many `pieces`. `summed` is as for a `Segment`."""
        geometry, plan = Geometry.from_arrays(directory.geometry_arrays(), target), directory.plan
        pieces = pieces or min(math.ceil(chains * plan.sizing.step_seconds / _PIECE_SECONDS), MOST_PIECES)
        dtype = dtype or plan.settings.dtype
        pool.share("target", target)
        share_run(pool, geometry, directory.calibration.readout)
        self._pool, self._summed, self.chains = pool, summed, chains
        self._batch = pool_size_for(
            target, geometry, plan.settings, plan.sizing, pool.device(), 1
        ).sizing.batch
        self._width = min(self._batch, chains if pool.device().is_gpu else math.ceil(chains / pieces))
        self._keys = chain_keys(seed, Stream.RHMC, 0, 0, np.arange(chains))
        least, most = geometry.curvatures
        spare = chain_keys(seed, Stream.RHMC, 0, 0, np.arange(max(chains, _ROUNDING_POINTS)))
        position, velocity = start_normals(spare, target.dimension)
        starts = geometry.starts_of(spare)
        position = position / math.sqrt(most) if starts is None else starts
        self.rounding = self._rounding(dtype, position[:_ROUNDING_POINTS])
        self.dtype = dtype if self.rounding < _ENERGY_ERROR else "float64"
        self._state = [
            each.astype(self.dtype) for each in (self._inside(position[:chains]), velocity[:chains])
        ]
        self._duration = 1 / math.sqrt(least)
        self.step_size = target.dimension**-0.25 / math.sqrt(most)
        self._bounded = plan.settings.rebound or plan.settings.metropolised
        self._widest = chains * (target.dimension + max(target.dimension, target.outputs))
        self._tuned = plan.settings.metropolised  # at a wall or a jump, no acceptance rate could tune them
        if self._tuned:
            self.step_size = plan.settings.step_size / 2
            self._duration = self.step_size * plan.settings.step_gradients
        self.clock = 0  # each chain's steps so far

    @property
    def mean_length(self) -> float:
        """E_L, such that E_L·h = 1/√m."""
        return min(max(self._duration / self.step_size, 1.0), _LONGEST)

    def tune(self, aim: float, burn_in: float = 0) -> None:
        """Fit the step to this acceptance. Then burn in with it fixed, for at least that many steps."""
        transitions = max(_ROUND_TRANSITIONS, _LEAST_ROUND / self.chains)
        for done in () if self._tuned else range(1, _MOST_ROUNDS + 1):
            rate = acceptance(self.advance(transitions * self.mean_length).sums)
            if done >= _FEWEST_ROUNDS and abs(rate - aim) < _NEAR_ENOUGH:
                break
            # In high dimension the acceptance is 2Φ(-c·h²). Later rounds are damped, to average out noise.
            factor = math.sqrt(ndtri(aim / 2) / ndtri(np.clip(rate, 0.01, 0.99) / 2))
            self.step_size *= factor ** (0.7 if done < _FEWEST_ROUNDS or rate < 0.3 else 0.35)
        self.advance(max(2 * transitions * self.mean_length, burn_in))

    def take(self, steps: float, draws: int, reading: Reading) -> Legs:
        """So many legs of this many steps, with a reading at the end of each."""
        each = int(np.clip(_ROUND_VALUES // self._widest, 1, _ROUND_DRAWS))
        return joined(
            [self.advance(steps, min(each, draws - done), reading) for done in range(0, draws, each)]
        )

    def diverged(self, sums: Sums) -> np.ndarray:
        """Where the support is bounded, a trajectory that leaves it is only rejected."""
        return np.asarray(sums.diverged if self._bounded else sums.diverged + sums.lost)

    def advance(self, steps: float, legs: int = 1, reading: Reading | None = None) -> Legs:
        starts = range(self.clock, self.clock + legs * math.ceil(steps), math.ceil(steps))
        (position, velocity), tuning = self._state, (self.step_size, self.mean_length)
        cuts = [slice(at, at + self._width) for at in range(0, self.chains, self._width)]
        pieces = self._pool.map(
            [
                Segment(
                    self._keys[cut],
                    position[cut],
                    velocity[cut],
                    starts,
                    *tuning,
                    self._summed,
                    reading,
                    self._batch,
                )
                for cut in cuts
            ]
        )
        *self._state, found = jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)
        self.clock = starts.stop
        return found

    def _evaluate(self, points: np.ndarray, dtype: str) -> tuple[np.ndarray, np.ndarray]:
        return self._pool.map([partial(probes.evaluate, points=points, dtype=dtype, width=self._width)])[0]

    def _rounding(self, dtype: str, points: np.ndarray) -> float:
        """Of U. The Metropolis test needs that to a fraction of a nat, which float32 loses on large data."""
        if dtype == "float64":
            return 0.0
        with np.errstate(invalid="ignore"):
            return float(np.std(self._evaluate(points, dtype)[0] - self._evaluate(points, "float64")[0]))

    def _inside(self, points: np.ndarray) -> np.ndarray:
        """A chain that began outside the support would never move."""
        for _ in range(_RETREATS):
            potential, gradient = self._evaluate(points, self.dtype)
            if (inside := np.isfinite(potential) & np.isfinite(gradient).all(axis=1)).all():
                break
            points = np.where(inside[:, None], points, points / 2)
        return points


def joined(rounds: list[Legs]) -> Legs:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *rounds)


def acceptance(sums: Sums) -> float:
    return float(sums.acceptance.sum() / sums.transitions.sum())
