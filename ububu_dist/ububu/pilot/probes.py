"""The pilot's measurements, which run on a worker. Points and chains are in whitened coordinates.

Each takes the engine, then arrays with one row per lane, and treats the lanes independently.
"""

from typing import NamedTuple

import numpy as np

from ububu_dist.density.traced.placement import to_device
from ububu_dist.job.options import GRID_POINTS, LadderSettings
from ububu_dist.ububu.kernels.ladder import Mishaps
from ububu_dist.ububu.kernels.observation import Fitted
from ububu_dist.ububu.kernels.schedule import Schedule
from ububu_dist.ububu.multilevel.sizing import Sizing
from ububu_dist.ububu.worker.batch import Batch
from ububu_dist.ububu.worker.engine import Engine

POWER_STEPS = 10
_DRAWS_PER_BLOCK = 4  # about one for each independent draw in it
_DRAWN_COORDINATES = 10_000  # per chain and block. More would cost more time than better grids would save.


def compile_ladder(engine: Engine, keys: np.ndarray, *, settings: LadderSettings, sizing: Sizing) -> None:
    Batch(engine, Schedule(settings, 0, 1), sizing, keys).advance(1)


def evaluate(engine: Engine, points: np.ndarray, *, dtype: str, width: int) -> tuple[np.ndarray, np.ndarray]:
    """U and its gradient."""
    engine.gradient_evaluations += engine.model.row_share * len(points)
    return engine.at_points("evaluate", points, dtype, width)


def outputs(
    engine: Engine, points: np.ndarray, *, dtype: str, width: int, averaged: bool = True
) -> tuple[np.ndarray]:
    return (engine.at_points("averaged" if averaged else "outputs", points, dtype, width),)


def located(engine: Engine, points: np.ndarray, *, dtype: str, width: int) -> tuple[np.ndarray]:
    """The model's own parameters, x."""
    return (engine.at_points("located", points, dtype, width),)


def jacobian_norms(engine: Engine, *, dtype: str, width: int) -> np.ndarray:
    """‖J_i‖² of the derived outputs, exactly; zero for an output with no derivative at the centre."""
    dimension, derived = engine.target.dimension, engine.target.derived_outputs
    with engine.computing(dtype) as operands:
        operands = operands._replace(fitted=to_device(Fitted.of(engine.readout), dtype))
        # A solver's loop may have no reverse mode, and a sparse map has its own method for the slope.
        if derived < dimension and not engine.target.opaque and not engine.geometry.traits.linearised:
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
) -> tuple[np.ndarray, np.ndarray]:
    """At each point: U's greatest curvature, by power iteration, and the gradient's largest entry."""
    base = evaluate(engine, points, dtype=dtype, width=width)[1]
    size = np.linalg.norm(directions, axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        for _ in range(POWER_STEPS):
            nudged = points + nudge * directions / np.maximum(size, 1e-30)
            directions = (evaluate(engine, nudged, dtype=dtype, width=width)[1] - base) / nudge
            size = np.linalg.norm(directions, axis=1, keepdims=True)
    # A point whose nudge leaves the support says nothing of the curvature inside it.
    sound = np.isfinite(size[:, 0])
    return size[sound, 0], np.abs(base[sound]).max(axis=1)


def walk(
    engine: Engine,
    keys: np.ndarray,
    start: np.ndarray,
    *,
    settings: LadderSettings,
    sizing: Sizing,
    marks: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Positions of level-0 chains after `marks` steps, [chains, marks, dimension]; and their divergences."""
    batch = Batch(engine, Schedule(settings, 0, 1), sizing, keys, start)
    visited = []
    for mark in marks:
        batch.run_to(int(mark) * batch.schedule.unit)
        visited.append(batch.position[0])
    return np.stack(visited, axis=1), Mishaps(*batch.mishaps).diverged[0]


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

    Returns their distance at each mark, in units of `spread`, and zero once it is below `met`. The distance
    is the maximum over coordinates, since an average would hide one slow scale among many fast groups.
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
        distance = np.abs(state[::2] - state[1::2]).max(axis=1) / spread
        apart &= distance > met
        distances[:, column] = np.where(apart, distance, 0)
        if not apart.any():
            break
    return (distances,)


class Trial(NamedTuple):
    """Sums over a trial's blocks, for level 0, D_{0,1} and D_{1,2}. `shares` and `draws` need quantiles."""

    sums: np.ndarray  # [3, 4, outputs]
    products: np.ndarray  # [3, 4, 4, outputs]
    shares: np.ndarray  # [3, 2, points, outputs], as in `TaskResult`
    draws: np.ndarray  # of level 2


def trial(
    engine: Engine, keys: np.ndarray, *, settings: LadderSettings, sizing: Sizing, blocks: int
) -> Trial:
    """Run levels 0, 1 and 2 as one ladder, averaging y, y² and their control variates over blocks."""
    batch = Batch(engine, Schedule(settings, 0, 3), sizing, keys)
    schedule, outputs = batch.schedule, engine.target.output_count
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
            found = terms.sum(axis=1), np.einsum("tcpo,tcpo->tpo", terms, terms)
            shares[..., : terms.shape[-1]] += np.stack(found, axis=1)
        terms = np.diff(batch.take_averages(), axis=0, prepend=0)
        kept = slice(terms.shape[2])
        sums[:, kept] += terms.sum(axis=1)
        products[:, kept, kept] += np.einsum("tcao,tcbo->tabo", terms, terms)
    return Trial(sums, products, shares, np.reshape(draws, (-1, engine.target.dimension)))
