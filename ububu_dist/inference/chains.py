"""HMC chains in a fitted map, for `sample`, `evidence` and `compare`. They run here or on the workers.

The chains are cut into batches by their counted cost alone, and each batch has its own noise. So the draws do
not depend on the number of workers.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

import numpy as np

from ububu_dist.base.devices import shaped_for
from ububu_dist.base.streams import Stream
from ububu_dist.density.interface import CALL_SECONDS, ROWS, LogDensity
from ububu_dist.density.starts import usable
from ububu_dist.mcmc.adaptation import TUNING_GRADIENTS, tune
from ububu_dist.mcmc.hmc import Draws, Noise, Point, Tuning, Visits, at_rest, run_block, run_hmc
from ububu_dist.runtime.launch import RAY_START_SECONDS, Pools
from ububu_dist.transforms.geometry import Geometry

if TYPE_CHECKING:
    from ububu_dist.ububu.worker.engine import Engine

T = TypeVar("T")

MOST_BATCHES = 4  # that the chains are cut into for the sake of the workers
_BATCH_SECONDS = 4e-4  # of one step. A narrower batch would spend most of its time on the loop itself.
_WIDEST = 64  # chains in a batch, by default
_ROUND_VALUES = 1 << 22  # coordinates of the draws that a batch holds at once
_LEG_SECONDS = 20.0  # the most work that is done at once, and so is lost if the call is killed
_COMPILE_SECONDS = (6.0, 2.0)  # of whole trajectories: through a map that needs JAX, and otherwise


class ChainFunctions(Protocol):
    """What a batch of chains needs of the model, as functions of rows of z."""

    def evaluate(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    def outputs(self, z: np.ndarray) -> np.ndarray: ...

    def kernel(self, here: Point, step_size: Any, persistence: float, noise: Noise) -> Visits: ...


class HostChains:
    """`ChainFunctions` that call the density from Python at every step, and so compile nothing new."""

    def __init__(self, density: LogDensity, geometry: Geometry) -> None:
        self._density, (self._evaluate, self.locate) = density, geometry.in_z(density)

    def evaluate(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._evaluate(z)

    def outputs(self, z: np.ndarray) -> np.ndarray:
        return self._density.outputs(self.locate(z))

    def kernel(self, here: Point, step_size: Any, persistence: float, noise: Noise) -> Visits:
        return run_block(self._evaluate, here, step_size, persistence, noise)


# Reduces a batch's draws, which arrive in rounds, to an array with a row for each chain.
Reading = Callable[[ChainFunctions, Iterator[Draws], np.random.Generator], np.ndarray]


class Leg(NamedTuple):
    """What some transitions of all the chains gave. The first three fields are [chains, transitions]."""

    acceptance: np.ndarray
    diverged: np.ndarray
    steps: np.ndarray
    read: np.ndarray  # by the `Reading`

    @classmethod
    def joined(cls, legs: Sequence["Leg"], axis: int) -> "Leg":
        return cls._make(np.concatenate(field, axis) for field in zip(*legs, strict=True))


def positions(functions: ChainFunctions, rounds: Iterator[Draws], random: np.random.Generator) -> np.ndarray:
    """The `Reading` of [chains, draws, 1 + dimension]: the potential, then z."""
    return np.concatenate([np.dstack([draws.potential, draws.z]) for draws in rounds], axis=1)


class Chains:
    """Call `tune`, then `run` as often as needed. Each run goes on from the last.

    Args:
        density: The model.
        geometry: The coordinates.
        pools: Opens workers, if the work is long enough to repay them.
        seed: Of the chains' noise.
        count: The number of chains.
        width: The chains in a batch. By default it follows the cost of a gradient.
        compiled: Compile whole trajectories from the start. By default that is done once it would pay.
    """

    tuning: Tuning

    def __init__(
        self,
        density: LogDensity,
        geometry: Geometry,
        pools: Pools,
        seed: int,
        count: int,
        width: int | None = None,
        compiled: bool = False,
    ) -> None:
        self.density, self.geometry, self.count, self.dtype = density, geometry, count, "float64"
        self.host, self._pools, self._seed, self._calls = HostChains(density, geometry), pools, seed, 0
        batches = min(math.ceil(count * density.row_seconds() / _BATCH_SECONDS), MOST_BATCHES)
        self._width = width or min(math.ceil(count / batches), _WIDEST)
        # Stan's gradient is cheapest from Python, unless the map needs JAX anyway.
        self._compilable = not (density.native and geometry.traits.in_numpy)
        self._compiled, self._overhead = compiled or geometry.whitens_in_jax, 0.0
        self._ends: list[Point | np.ndarray] = np.split(  # type: ignore[assignment]
            self.starts(count), range(self._width, count, self._width)
        )
        self._shared_with: Any = None
        self._key = density.usage.journal.key(geometry, density.fitted, density.as_given)

    def starts(self, count: int) -> np.ndarray:
        """Rows of z: the set-up's own draws or, if it has none, draws from a Gaussian."""
        random, stored = np.random.default_rng(self._next_seed()), self.geometry.starts
        if stored is not None:
            return np.resize(random.permutation(stored), (count, self.density.dimension))
        return random.standard_normal((count, self.density.dimension)) / math.sqrt(
            self.geometry.curvatures[1]
        )

    def tune(self, acceptance: float) -> int:
        """Adapt the step size to this mean acceptance probability. Returns the gradients that it took."""
        self.density.usage.journal.near = self.density.in_model(self.host.locate(z := self.starts(ROWS)))[0]
        work = partial(_tuned, z, self.geometry.curvatures, self._next_seed(), acceptance)
        ((self.tuning, gradients),) = self.map([work], TUNING_GRADIENTS)
        return gradients

    def gradients(self, transitions: float) -> float:
        """About how many gradients all the chains take in this many transitions."""
        return self.count * transitions * self.tuning.mean_steps

    def seconds(self, transitions: float) -> float:
        """About how long that takes from Python, where each step is a call."""
        calls = transitions * self.tuning.mean_steps * len(self._ends)
        return self.gradients(transitions) * self.density.row_seconds() + calls * CALL_SECONDS

    def run(self, draws: int, every: int = 1, reading: Reading = positions) -> Leg:
        """Make `draws` × `every` transitions of each chain, and read one state in `every`.

        The `reading` must give [chains, draws, ...], since a long run is joined from several legs.
        """
        count = min(math.ceil(self.seconds(draws * every) / _LEG_SECONDS), draws)
        legs = [self.leg((draws + number) // count, every, reading) for number in range(count)]
        return Leg.joined(legs, axis=1)

    def leg(self, draws: int, every: int, reading: Reading) -> Leg:
        """As `run`, in one call for each batch of chains."""
        works = [
            partial(_leg, end, self.tuning, draws, every, self._next_seed(), reading) for end in self._ends
        ]
        ends, legs = zip(*self.map(works, self.gradients(draws * every)), strict=True)
        self._ends = list(ends)
        return Leg.joined(legs, axis=0)

    def map(self, works: Sequence[Callable[[ChainFunctions], T]], gradients: float = 0) -> list[T]:
        """Do some works, which take this many gradients in all, wherever that is quickest."""
        padding = -self._width % ROWS * self.density.row_seconds()
        self._overhead += gradients / self._width * (math.ceil(self._width / ROWS) * CALL_SECONDS + padding)
        self._compiled |= (
            self._compilable and self._overhead > _COMPILE_SECONDS[self.geometry.traits.in_numpy]
        )
        seconds = gradients * self.density.row_seconds() * (len(works) > 1)
        shared = self._key, self.dtype
        return list(self.density.usage.journal.results(shared, works, partial(self._done, seconds)))

    def _done(self, seconds: float, works: Sequence[Callable[[ChainFunctions], T]]) -> Iterator[T]:
        if not self._compiled and (seconds < RAY_START_SECONDS or self._pools.stays_here(seconds)):
            return (work(self.host) for work in works)
        pool = self._pools.holding(self.density, seconds)
        if pool is not self._shared_with:
            pool.share("geometry", self.geometry)
            self._shared_with = pool
        return pool.in_order([_OnWorker(work, self._compiled, self.dtype, self._width) for work in works])

    def _next_seed(self) -> list[int]:
        self._calls += 1
        return [int(Stream.RHMC), self._seed, self._calls]


@dataclass(frozen=True)
class _OnWorker:
    work: Callable[[ChainFunctions], Any]
    compiled: bool
    dtype: str
    width: int

    def __call__(self, engine: "Engine") -> Any:
        from ububu_dist.ububu.worker.hmc import CompiledChains

        if self.compiled:
            return engine.within_memory(lambda: self.work(CompiledChains(engine, self.dtype, self.width)))
        with shaped_for(engine.device):
            return self.work(HostChains(engine.model, engine.geometry))


def _tuned(
    z: np.ndarray,
    curvatures: tuple[float, float],
    seed: list[int],
    acceptance: float,
    functions: ChainFunctions,
) -> tuple[Tuning, int]:
    z = usable(functions.evaluate, np.zeros(z.shape[1]), z)
    return tune(functions.evaluate, z, curvatures, np.random.default_rng(seed), acceptance)


def _leg(
    start: Point | np.ndarray,
    tuning: Tuning,
    draws: int,
    every: int,
    seed: list[int],
    reading: Reading,
    functions: ChainFunctions,
) -> tuple[Point, Leg]:
    if isinstance(start, np.ndarray):  # a chain that began outside the support would never move
        start = at_rest(functions.evaluate, usable(functions.evaluate, np.zeros(start.shape[1]), start))
    here, records, (random, own) = start, [], np.random.default_rng(seed).spawn(2)
    most = max(_ROUND_VALUES // here.position.size, 1)

    def rounds() -> Iterator[Draws]:
        nonlocal here
        for done in range(0, draws, most):
            found = run_hmc(functions.kernel, here, tuning, min(most, draws - done) * every, random, every)
            here, (acceptance, _, _, diverged) = found.end, found.outcomes
            records.append((acceptance, diverged, np.broadcast_to(found.steps, diverged.shape)))
            yield found

    read = reading(functions, rounds(), own)
    return here, Leg._make([*map(np.hstack, zip(*records, strict=True)), read])
