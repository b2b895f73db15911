"""Driving a batch of ladders through their schedule, a chunk at a time, with sums kept in float64."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from ububu_dist.errors import NumericalError
from ububu_dist.kernels.gradients import ANCHOR_ARRAYS
from ububu_dist.kernels.ladder import Program, Rungs
from ububu_dist.kernels.noise import start_normals
from ububu_dist.kernels.observation import Observation
from ububu_dist.kernels.schedule import Action, Events, Schedule
from ububu_dist.models.advice import support_remedy
from ububu_dist.multilevel.plan import Sizing
from ububu_dist.sampling.engine import Engine
from ububu_dist.sampling.programs import Variant
from ububu_dist.sampling.shapes import compiled_shape

_CHUNK_SECONDS = 3.0
_MOST_TICKS = 2048  # also bounds how long a float32 sum grows
_EVENT_SLOTS = 2 * _MOST_TICKS
_THINNED_AT_ONCE = 128  # positions of one chain


class BlowUp(NumericalError):
    """A chain left the finite numbers."""


class Batch:
    """Arrays here are shaped [rungs, chains, ...]."""

    def __init__(
        self,
        engine: Engine,
        schedule: Schedule,
        sizing: Sizing,
        keys: np.ndarray,
        start: np.ndarray | None = None,
    ) -> None:
        """Chains start at the centre, or from the Laplace Gaussian with inexact gradients, or at `start`."""
        self.engine, self.schedule, self.keys = engine, schedule, keys
        self.settings = settings = schedule.settings
        self.capacity, self.width = compiled_shape(schedule, sizing, len(keys), engine.target.dimension)
        self.chunk = int(np.clip(_CHUNK_SECONDS / (sizing.step_seconds * self.width), 8, _MOST_TICKS))
        self.tick = 0
        self.gradient_evaluations = 0.0  # per chain

        position, velocity = start_normals(keys, engine.target.dimension)
        if start is not None or not settings.method.laplace_base:
            position = np.zeros_like(position) if start is None else start
        fields = (position, velocity, *[np.zeros_like(position)] * ANCHOR_ARRAYS[settings.gradients])
        self.state = [
            np.repeat(field[None].astype(settings.dtype), self.capacity, axis=0) for field in fields
        ]
        self.observations = np.zeros(schedule.rungs, np.int64)
        self.sums = np.zeros(
            (schedule.rungs, len(keys), 4 if settings.control_variates else 2, engine.target.outputs)
        )
        self.tamed = np.zeros(schedule.rungs, np.int64)  # kicks, over all chains

    @property
    def position(self) -> np.ndarray:
        return self.state[0][: self.schedule.rungs]

    @property
    def velocity(self) -> np.ndarray:
        return self.state[1][: self.schedule.rungs]

    def advance(self, limit: int) -> None:
        """Run one chunk, stopping at the tick `limit` if that comes first."""
        until = min(self.tick + self.chunk, limit)
        marks = self.schedule.thinned_ticks()
        positions = []
        for mark in marks[(marks > self.tick) & (marks <= until)].tolist():
            self._step_to(mark)
            positions.append(self.position)
        if self.tick < until:
            self._step_to(until)
        for first in range(0, len(positions), _THINNED_AT_ONCE):
            self._observe(np.array(positions[first : first + _THINNED_AT_ONCE]))
        self._check_finite()

    def _step_to(self, until: int) -> None:
        events = self.schedule.events(self.tick, until)
        self._run(events)
        self.tick = until
        self.observations += np.bincount(events.rung, events.observed, self.schedule.rungs).astype(np.int64)
        spent = float(np.sum(events.action == Action.KICK))
        if self.settings.minibatch is not None:
            (rows,) = self.engine.target.row_counts
            spent += np.sum(events.action == Action.ESTIMATE) * 2 * self.settings.minibatch / rows
        self._spend(spent)

    def _spend(self, gradients: float) -> None:
        self.gradient_evaluations += gradients
        self.engine.gradient_evaluations += gradients * len(self.keys)

    def _observe(self, positions: np.ndarray) -> None:
        """Thinned outputs, from [marks, rungs, chains, dimension]. They are many, so a chain at a time."""
        engine, dtype, count = self.engine, self.settings.dtype, len(positions)
        padded = np.pad(positions, [(0, _THINNED_AT_ONCE - count), *[(0, 0)] * 3])
        variant, derived_centre = Variant.of(self.settings), engine.derived_centre(dtype)
        with engine.computing(dtype) as plain:
            operands = plain._replace(curves=engine.curves(dtype))
            derived_centre = jax.device_put(derived_centre)
            for rung, chain in np.ndindex(self.sums.shape[:2]):
                found = engine.programs.observe(
                    variant, operands, derived_centre, padded[:, rung, chain], count
                )
                _add(self.sums[rung, chain], jax.tree.map(np.asarray, found))
        self.observations += count
        self._spend(count * self.schedule.rungs * (variant.control_variates or variant.rebound))

    def run_to(self, tick: int) -> None:
        while self.tick < tick:
            self.advance(tick)

    def take_averages(self) -> np.ndarray:
        """Since the last call, [rungs, chains, statistic, outputs]: y, y², then their control variates."""
        averages = self.sums / self.observations[:, None, None, None]
        self.sums[:], self.observations[:] = 0, 0
        if self.settings.control_variates:
            norm = self.engine.readout.jacobian_norm
            averages[:, :, 3] -= norm
            averages[:, :, 2:, norm == 0] = 0  # including outputs with no derivative at the centre
        return averages

    def at_positions(self, program: Callable[[Any, Any], Any]) -> np.ndarray:
        """One of the engine's programs where the chains now stand, [rungs, chains, ...]."""
        with self.engine.computing(self.settings.dtype) as operands:
            call = partial(program, operands)
            return np.stack([self.engine.in_pieces(call, rung, self.width) for rung in self.position])

    def check_support(self) -> None:
        """A chain that steps over the edge of a support often keeps a finite gradient, and stays there."""
        first = int(self.settings.method.laplace_base and self.schedule.level == 0)
        if first < self.schedule.rungs and not self.settings.rebound:
            inside = np.isfinite(self.at_positions(self.engine.programs.potential)).all(axis=1)[first:]
            if not inside.all():
                raise NumericalError(
                    f"A chain at level {self.schedule.level + first + int(inside.argmin())} ended where the "
                    f"log density is not finite. Start a new run with rebound = true, or a smaller step. "
                    f"{support_remedy(self.engine.model)}"
                )

    def save(self) -> dict[str, np.ndarray]:
        return {
            "tick": np.array([self.tick]),
            "gradient_evaluations": np.array([self.gradient_evaluations], np.float64),
            "state": np.stack([field[: self.schedule.rungs] for field in self.state]),
            "observations": self.observations,
            "sums": self.sums,
            "tamed": self.tamed,
        }

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        self.tick, self.gradient_evaluations = int(saved["tick"][0]), float(saved["gradient_evaluations"][0])
        self.observations, self.sums = saved["observations"].copy(), saved["sums"].copy()
        self.tamed = saved.get("tamed", self.tamed).copy()  # format 1 has none
        for field, stored in zip(self.state, saved["state"], strict=True):
            field[: self.schedule.rungs] = stored

    def _run(self, events: Events) -> None:
        engine, rungs, dtype = self.engine, self.schedule.rungs, self.settings.dtype
        program = as_program(self.schedule, events, self.capacity)
        derived_centre = (
            engine.derived_centre(dtype) if self.settings.thinning is None else np.zeros(0, dtype)
        )
        with engine.computing(dtype) as plain:
            operands = plain._replace(curves=engine.curves(dtype))

            def call(lanes: Any) -> Any:
                keys, (position, velocity, *anchor) = lanes
                state = Rungs(position, velocity, tuple(anchor))
                return engine.programs.ladder(
                    Variant.of(self.settings), operands, derived_centre, program, keys[0], state
                )

            state, totals = engine.in_pieces(call, (self.keys[None], self.state), self.width, axis=1)
        self.state = jax.tree.leaves(state)
        self.tamed += totals.tamed[:rungs].sum(axis=1)
        _add(self.sums, jax.tree.map(lambda sums: sums[:rungs], totals.statistics))

    @np.errstate(all="ignore")
    def _check_finite(self) -> None:
        finite = np.isfinite(self.position).all(axis=(1, 2)) & np.isfinite(self.velocity).all(axis=(1, 2))
        if (self.observations.any() or self.settings.thinning is None) and not np.isfinite(self.sums.sum()):
            sound = np.isfinite(self.sums)
            sound[:, :, 2:, self.engine.readout.jacobian_norm == 0] = True  # unused control variates
            finite &= sound.all(axis=(1, 2, 3))
        if not finite.all():
            step_size = self.settings.step_size
            raise BlowUp(
                f"A chain at level {self.schedule.level + int(finite.argmin())} became non-finite, or an "
                f"observable did, with step_size = {step_size:.3g}. Start a new run with a smaller step, "
                f"such as step_size = {step_size / 2:.3g}."
            )


def _add(sums: np.ndarray, statistics: Observation) -> None:
    first = 0
    for group in statistics:
        outputs = slice(first, first := first + group[0].shape[-1])
        for statistic, values in enumerate(group):
            sums[..., statistic, outputs] += values


def as_program(schedule: Schedule, events: Events, capacity: int) -> Program:
    padded = np.zeros((len(events), _EVENT_SLOTS), np.uint32)
    length = len(events.span) + 1
    padded[:, 1:length] = events
    step_sizes = np.zeros(capacity, schedule.settings.dtype)
    step_sizes[: schedule.rungs] = schedule.step_sizes()
    flows = schedule.flows().astype(schedule.settings.dtype)
    limit = np.array(schedule.settings.kick_limit or np.inf, schedule.settings.dtype)
    return Program(Events(*padded), np.int32(length), flows, step_sizes, limit)  # type: ignore[arg-type]
