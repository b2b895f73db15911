"""The pilot's measurements, as they run on a worker. Points and chains are in whitened coordinates.

Each takes the engine, then arrays with one row per lane, and treats the lanes independently.
"""

from typing import NamedTuple

import numpy as np

from ububu_dist.job.options import GRID_POINTS, LadderSettings
from ububu_dist.kernels.schedule import Schedule
from ububu_dist.models.user_code import blaming_user
from ububu_dist.multilevel.sizing import Sizing
from ububu_dist.sampling.batch import Batch
from ububu_dist.sampling.engine import Engine

_POWER_STEPS = 10
_DESCENT_STEPS = 40
_DRAWS_PER_BLOCK = 4  # about one for each independent draw in it
_DRAWN_COORDINATES = 10_000  # per chain and block. More would take longer than the grids are worth.


def compile_ladder(engine: Engine, keys: np.ndarray, *, settings: LadderSettings, sizing: Sizing) -> None:
    Batch(engine, Schedule(settings, 0, 1), sizing, keys).advance(1)


def evaluate(engine: Engine, points: np.ndarray, *, dtype: str, width: int) -> tuple[np.ndarray, np.ndarray]:
    """U and its gradient."""
    engine.gradient_evaluations += len(points)
    with engine.computing(dtype) as operands, blaming_user(f"The model, in {dtype},"):
        found = engine.in_pieces(lambda z: engine.programs.evaluate(operands, z), points.astype(dtype), width)
    return found[0].astype(np.float64), found[1].astype(np.float64)


def outputs(engine: Engine, points: np.ndarray, *, dtype: str, width: int) -> tuple[np.ndarray]:
    with engine.computing(dtype) as operands, blaming_user(f"The model, in {dtype},"):
        found = engine.in_pieces(lambda z: engine.programs.outputs(operands, z), points.astype(dtype), width)
    return (found.astype(np.float64),)


def jacobian_norms(engine: Engine, *, dtype: str, width: int) -> np.ndarray:
    """‖J_i‖² of the derived outputs, exactly; zero for an output with no derivative at the centre."""
    dimension, derived = engine.target.dimension, engine.target.derived_outputs
    with engine.computing(dtype) as operands:
        if derived < dimension and not engine.target.opaque:  # a solver's loop may have no reverse mode
            norms = engine.in_pieces(
                lambda i: engine.programs.jacobian_rows(operands, i), np.arange(derived), width
            )
            # In reverse mode one output's NaN spreads to all the others.
            if derived == 1 or np.isfinite(norms).all():
                return np.where(np.isfinite(norms), norms, 0).astype(np.float64)
        norms = np.zeros(derived)
        for first in range(0, dimension, width):
            columns = np.arange(first, min(first + width, dimension))
            parts = engine.in_pieces(lambda i: engine.programs.jacobian_columns(operands, i), columns, width)
            norms += parts.sum(axis=0, dtype=np.float64)
    return np.where(np.isfinite(norms), norms, 0)


def stiffness(
    engine: Engine, points: np.ndarray, directions: np.ndarray, *, nudge: float, dtype: str, width: int
) -> tuple[np.ndarray]:
    """The greatest curvature of U at each point, by power iteration on differences of the gradient."""
    base = evaluate(engine, points, dtype=dtype, width=width)[1]
    size = np.linalg.norm(directions, axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        for _ in range(_POWER_STEPS):
            nudged = points + nudge * directions / np.maximum(size, 1e-30)
            directions = (evaluate(engine, nudged, dtype=dtype, width=width)[1] - base) / nudge
            size = np.linalg.norm(directions, axis=1, keepdims=True)
    return (np.where(np.isfinite(size[:, 0]), size[:, 0], np.inf),)


def descend(
    engine: Engine, points: np.ndarray, *, level: float, dtype: str, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Walk downhill until U is below `level`. Returns the points and their U."""
    points, value = points.copy(), np.full(len(points), np.inf)
    heading, length = np.zeros_like(points), np.linalg.norm(points, axis=1) / 4
    with np.errstate(all="ignore"):
        for step in range(_DESCENT_STEPS):
            if not (going := np.flatnonzero(~(value <= level))).size:
                break
            # A point outside the density's range first retreats towards the centre.
            points[np.isinf(value) & (step > 0)] /= 2
            trial = points[going] - length[going, None] * heading[going]
            found, gradient = evaluate(engine, trial, dtype=dtype, width=width)
            slope = np.linalg.norm(gradient, axis=1)
            better = (found < value[going]) & np.isfinite(slope) & (slope > 0)
            moved = going[better]
            points[moved], value[moved], heading[moved] = (
                trial[better],
                found[better],
                (gradient.T / slope).T[better],
            )
            length[going] *= np.where(better, 1.3, 0.4)
    return points, value


def walk(
    engine: Engine,
    keys: np.ndarray,
    start: np.ndarray,
    *,
    settings: LadderSettings,
    sizing: Sizing,
    marks: np.ndarray,
) -> tuple[np.ndarray]:
    """Where level-0 chains stand after each of `marks` steps, [chains, marks, dimension]."""
    batch = Batch(engine, Schedule(settings, 0, 1), sizing, keys, start)
    visited = []
    for mark in marks:
        batch.run_to(int(mark) * batch.schedule.unit)
        visited.append(batch.position[0])
    return (np.stack(visited, axis=1),)


def meet(
    engine: Engine,
    keys: np.ndarray,
    starts: np.ndarray,
    *,
    settings: LadderSettings,
    sizing: Sizing,
    marks: np.ndarray,
    spread: float,
    met: float,
) -> tuple[np.ndarray]:
    """Drive pairs of chains, from `starts` [pairs, 2, dimension], with the same noise until they meet.

    Returns their distance at each mark, in units of `spread` and zero once it is below `met`.
    """
    lanes = starts.reshape(2 * len(keys), -1)
    batch = Batch(engine, Schedule(settings, 0, 1), sizing, np.repeat(keys, 2, axis=0), lanes)
    distances, apart = np.zeros((len(keys), len(marks))), np.ones(len(keys), bool)
    for column, mark in enumerate(marks):
        batch.run_to(int(mark) * batch.schedule.unit)
        # Velocity counts too, or two chains would seem to meet whenever they swing past each other.
        state = np.concatenate(
            [batch.position[0], batch.velocity[0] / settings.friction], axis=1, dtype=np.float64
        )
        distance = np.linalg.norm(state[::2] - state[1::2], axis=1) / spread
        apart &= distance > met
        distances[:, column] = np.where(apart, distance, 0)
        if not apart.any():
            break
    return (distances,)


class Trial(NamedTuple):
    """Sums over the blocks, for level 0, D_{0,1} and D_{1,2}. The last two are empty without quantiles."""

    sums: np.ndarray  # [3, 4, outputs]
    products: np.ndarray  # [3, 4, 4, outputs]
    shares: np.ndarray  # [3, 2, points, outputs], as a task has them
    draws: np.ndarray  # of level 2


def trial(
    engine: Engine, keys: np.ndarray, *, settings: LadderSettings, sizing: Sizing, blocks: int
) -> Trial:
    """Run levels 0, 1 and 2 as one ladder, averaging y, y² and their control variates over blocks."""
    batch = Batch(engine, Schedule(settings, 0, 3), sizing, keys)
    schedule, outputs = batch.schedule, engine.target.outputs
    sums, products = np.zeros((3, 4, outputs)), np.zeros((3, 4, 4, outputs))
    shares, draws = np.zeros((3, 2, GRID_POINTS if settings.quantiles else 0, outputs)), []
    length = settings.samples // blocks
    stops = int(np.clip(min(_DRAWN_COORDINATES // engine.target.dimension, length), 1, _DRAWS_PER_BLOCK))
    for block in range(blocks):
        for units in np.arange(1, stops + 1) * length // stops if settings.quantiles else [length]:
            batch.run_to(schedule.window + (block * length + int(units)) * schedule.unit)
            draws += [batch.position[-1]] if settings.quantiles else []
        if settings.quantiles:
            terms = np.diff(batch.shares(), axis=0, prepend=0)
            shares += np.stack([terms.sum(axis=1), np.einsum("tcpo,tcpo->tpo", terms, terms)], axis=1)
        terms = np.diff(batch.take_averages(), axis=0, prepend=0)
        kept = slice(terms.shape[2])
        sums[:, kept] += terms.sum(axis=1)
        products[:, kept, kept] += np.einsum("tcao,tcbo->tabo", terms, terms)
    return Trial(sums, products, shares, np.reshape(draws, (-1, engine.target.dimension)))
