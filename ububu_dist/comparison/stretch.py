"""A stretch of RHMC, as a worker runs it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ububu_dist.kernels.rhmc import Chains, Dynamics, Point, Sums, run_rhmc
from ububu_dist.sampling.engine import Engine
from ububu_dist.sampling.programs import Operands, Programs

_CHUNK_STEPS = 256  # bounds how long a float32 sum grows, and how long an interrupt waits


@dataclass(frozen=True)
class Stretch:
    """Some leapfrog steps of one batch of chains. Gives their new state, and their sums in float64."""

    keys: np.ndarray
    position: np.ndarray
    velocity: np.ndarray
    steps: range
    step_size: float
    mean_length: float

    def __call__(self, engine: Engine) -> tuple[np.ndarray, np.ndarray, Sums]:
        dtype = self.position.dtype
        derived_centre = engine.derived_centre(dtype)
        tuning = np.array([self.step_size, self.mean_length], dtype)
        program = _compiled(engine.programs)
        with engine.computing(dtype.name) as operands:
            point = Point(self.position, self.velocity, *engine.programs.evaluate(operands, self.position))  # type: ignore[arg-type]
            chains, total = jax.device_put(Chains(point, point)), [np.zeros(())] * len(Sums._fields)
            for start in self.steps[::_CHUNK_STEPS]:
                span = np.array([start, min(start + _CHUNK_STEPS, self.steps.stop)], np.uint32)
                chains, sums = program(operands, derived_centre, tuning, self.keys, chains, span)
                total = [
                    so_far + np.asarray(new, np.float64) for so_far, new in zip(total, sums, strict=True)
                ]
        return np.asarray(chains.current.position), np.asarray(chains.current.velocity), Sums._make(total)


@functools.lru_cache(maxsize=1)
def _compiled(programs: Programs) -> Callable[..., Any]:
    def run(
        operands: Operands, derived_centre: Array, tuning: Array, keys: Array, chains: Chains, span: Array
    ) -> tuple[Chains, Sums]:
        observer = programs.observer(operands, derived_centre)

        def observe(z: Array) -> Array:
            return jnp.concatenate([y for (y,) in observer.observe(z, None).observation])

        evaluate = functools.partial(programs.potential_and_gradient, operands)
        return run_rhmc(Dynamics(evaluate, observe, *tuning), keys, chains, *span)

    return programs.jit(run)
