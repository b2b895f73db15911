"""A segment of some RHMC chains, as a worker runs it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ububu_dist.inference.readings import Reading
from ububu_dist.ububu.kernels.rhmc import Chains, Dynamics, Point, Sums, run_rhmc
from ububu_dist.ububu.worker.engine import Engine
from ububu_dist.ububu.worker.programs import Operands, Programs

_CHUNK_STEPS = 256  # bounds how long a float32 sum grows, and how long an interrupt waits


class Legs(NamedTuple):
    """Arrays are [chains, legs, ...]."""

    sums: Sums  # over each leg, in float64
    potential: np.ndarray  # where each ends
    read: np.ndarray  # likewise


@dataclass(frozen=True)
class Segment:
    """Some leapfrog steps of one batch of chains, in legs of equal length. Gives their new state too.

    A trajectory's length does not depend on the state, so the state after a fixed number of steps is a draw.
    """

    keys: np.ndarray
    position: np.ndarray
    velocity: np.ndarray
    starts: range  # each leg's first step
    step_size: float
    mean_length: float
    summed: bool  # whether the outputs are summed over every transition
    reading: Reading | None  # at the legs' ends
    width: int  # positions that are read at once

    def __call__(self, engine: Engine) -> tuple[np.ndarray, np.ndarray, Legs]:
        return engine.within_memory(lambda: self._run(engine))

    def _run(self, engine: Engine) -> tuple[np.ndarray, np.ndarray, Legs]:
        dtype, length = self.position.dtype, self.starts.step
        derived_centre = engine.derived_centre(dtype)
        tuning = np.array([self.step_size, self.mean_length], dtype)
        program, legs = _compiled(engine.programs, self.summed), []
        with engine.computing(dtype.name) as operands:
            point = Point(self.position, self.velocity, *engine.programs.evaluate(operands, self.position))  # type: ignore[arg-type]
            chains = jax.device_put(Chains(point, point))
            for first in self.starts:
                total = [np.zeros(())] * len(Sums._fields)
                for start in range(first, first + length, _CHUNK_STEPS):
                    span = np.array([start, min(start + _CHUNK_STEPS, first + length)], np.uint32)
                    chains, sums = program(operands, derived_centre, tuning, self.keys, chains, span)
                    total = [old + np.asarray(new, np.float64) for old, new in zip(total, sums, strict=True)]
                state = (np.asarray(field) for field in (chains.current.potential, chains.current.position))
                legs.append((Sums._make(total), *state))
        sums, potential, positions = jax.tree.map(lambda *parts: np.stack(parts, axis=1), *legs)
        read = np.zeros((potential.size, 0))
        if self.reading is not None:
            noise = functools.partial(self._normals, positions.shape[1:])
            read = self.reading(engine, np.concatenate(positions), noise, dtype=dtype.name, width=self.width)
        found = Legs(sums, potential, read.reshape(*potential.shape, read.shape[-1]))
        return positions[:, -1], np.asarray(chains.current.velocity), found

    def _normals(self, shape: tuple[int, ...]) -> np.ndarray:
        """Each chain's go by its own key, and by where the segment starts."""
        streams = (np.random.default_rng([*key.tolist(), self.starts.start]) for key in self.keys)
        return np.concatenate([stream.standard_normal(shape) for stream in streams])


@functools.lru_cache(maxsize=1)
def _compiled(programs: Programs, summed: bool) -> Callable[..., Any]:
    def run(
        operands: Operands, derived_centre: Array, tuning: Array, keys: Array, chains: Chains, span: Array
    ) -> tuple[Chains, Sums]:
        observer = programs.observer(operands, derived_centre)

        def observe(z: Array) -> Array:
            return jnp.concatenate([y for (y,) in observer.observe(z, None).observation]) if summed else z[:0]

        evaluate = functools.partial(programs.potential_and_gradient, operands)
        return run_rhmc(Dynamics(evaluate, observe, *tuning), keys, chains, *span)

    return programs.jit(run)
