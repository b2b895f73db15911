"""HMC on a worker's own device, in the coordinates that the driver has shared."""

import functools
from typing import Any

import jax
import numpy as np

from ububu_dist.density.interface import in_rows
from ububu_dist.density.user_code import blaming_user
from ububu_dist.mcmc.adaptation import tune
from ububu_dist.mcmc.hmc import Noise, Point, Tuning, Visits, block_length, run_block
from ububu_dist.ububu.kernels.ladder import JAX
from ububu_dist.ububu.worker.engine import Engine
from ububu_dist.ububu.worker.programs import Operands, Programs


class CompiledChains:
    """The `ChainFunctions` of an engine. `width` is the number of points that one call evaluates."""

    def __init__(self, engine: Engine, dtype: str, width: int) -> None:
        self._engine, self._dtype, self._width = engine, dtype, width

    def evaluate(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._engine.gradient_evaluations += self._engine.model.row_share * len(z)
        return self._engine.at_points("evaluate", z, self._dtype, self._width)

    def outputs(self, z: np.ndarray) -> np.ndarray:
        """Many batches of points in one call, since a call costs more than a small model's outputs."""
        programs, width = self._engine.programs, self._engine.use_width(self._width)
        batches = block_length(width * (z.shape[1] + programs.target.output_count))
        with self._engine.computing(self._dtype) as operands, blaming_user(f"The model, in {self._dtype},"):

            def of_rows(rows: np.ndarray) -> list[np.ndarray]:
                found = programs.outputs_in_batches(operands, rows.reshape(batches, width, -1))
                return [np.asarray(found, np.float64).reshape(len(rows), -1)]

            return in_rows(of_rows, z.astype(self._dtype), batches * width)[0]

    def kernel(self, here: Point, step_size: Any, persistence: float, noise: Noise) -> Visits:
        """A whole block of transitions in one call. A short block is padded with trajectories of no steps."""
        count, spare = len(noise.steps), block_length(here.position.size) - len(noise.steps)
        noise = Noise._make(np.pad(field, [(0, spare)] + [(0, 0)] * (field.ndim - 1)) for field in noise)
        given = jax.tree.map(self._rounded, (here, step_size, persistence, noise))
        with self._engine.computing(self._dtype) as operands:
            visits = _compiled(self._engine.programs)(operands, *given)
        return jax.tree.map(lambda field: np.asarray(field)[:count], visits)

    def _rounded(self, value: Any) -> np.ndarray:
        return np.asarray(value, self._dtype if np.asarray(value).dtype.kind == "f" else np.int32)


@functools.lru_cache(maxsize=1)
def _compiled(programs: Programs) -> Any:
    def block(operands: Operands, here: Point, step_size: Any, persistence: Any, noise: Noise) -> Visits:
        by_rows: Any = jax.vmap if programs.device.is_gpu else programs.target.by_rows
        evaluate = by_rows(functools.partial(programs.potential_and_gradient, operands))
        return run_block(evaluate, here, step_size, persistence, noise, JAX)

    return programs.jit(block)


def tuned(engine: Engine, z: np.ndarray, *, seed: list[int], width: int) -> Tuning:
    """A probe, which tunes HMC from the rows of z."""
    evaluate = CompiledChains(engine, "float64", width).evaluate
    return tune(evaluate, z, engine.geometry.curvatures, np.random.default_rng(seed))[0]
