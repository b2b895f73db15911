"""Runs a batch of ladders through their schedule, in chunks of a few seconds, with sums in float64."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ububu_dist.density.advice import support_remedy
from ububu_dist.errors import NumericalError
from ububu_dist.job.options import GRID_POINTS
from ububu_dist.ububu.kernels.gradients import ANCHOR_ARRAYS
from ububu_dist.ububu.kernels.ladder import EventTable, Mishaps
from ububu_dist.ububu.kernels.loops import Loop, cut_into_loops
from ububu_dist.ububu.kernels.occupation import Occupation
from ububu_dist.ububu.kernels.schedule import Action, Anchoring, Events, Schedule
from ububu_dist.ububu.multilevel.sizing import Sizing
from ububu_dist.ububu.worker.engine import Engine
from ububu_dist.ububu.worker.lanes import Lanes
from ububu_dist.ububu.worker.ledger import Form, Ledger
from ububu_dist.ububu.worker.shapes import compiled_shape

_CHUNK_SECONDS = 3.0  # counted and not timed, so that on a CPU a resumed task repeats bit for bit
_FEWEST_TICKS, _MOST_TICKS = 8, 2048  # the second also bounds how long a float32 sum grows
_EVENT_SLOTS = 2 * _MOST_TICKS


class BlowUp(NumericalError):
    """A chain's state or outputs became infinite or NaN."""


class Reduced(NamedTuple):
    """The statistics of a finished batch."""

    moments: list[tuple[int, int, np.ndarray]]  # (label, number of chains, moments)
    shares: list[tuple[int, np.ndarray]]  # (owner, sums of the shares and of their squares)


class Batch:
    """Ladders that follow one schedule. Arrays are [rungs, chains, ...]; reading one waits for the device."""

    def __init__(
        self,
        engine: Engine,
        schedule: Schedule,
        sizing: Sizing,
        keys: np.ndarray,
        start: np.ndarray | None = None,
    ) -> None:
        """Chains start at `start`, or else at the geometry's stored draws.

        With neither, they start at the centre, or at Laplace draws if the gradients are inexact. `sizing` is
        the plan's, which a GPU replaces with its own.
        """
        self.engine, self.schedule, self.keys = engine, schedule, keys
        self.settings = settings = schedule.settings
        start = engine.geometry.starts_of(keys) if start is None else start
        sizing = engine.sizing(sizing, settings)
        size = max(engine.target.dimension, engine.target.output_count)
        transported = not engine.geometry.traits.in_numpy
        self.capacity, width = compiled_shape(
            schedule, sizing, len(keys), size, transported, engine.target.native, engine.model.usage.spare < 1
        )
        self._point_width = sizing.point_width
        self.width = width = engine.use_width(width)
        self.chunk = int(np.clip(_CHUNK_SECONDS / sizing.seconds(width), _FEWEST_TICKS, _MOST_TICKS))
        self.tick = 0
        self.gradient_evaluations = 0.0  # per chain
        self.observations = np.zeros(schedule.rungs, np.int64)
        self._cuts = [slice(first, first + width) for first in range(0, len(keys), width)]
        self._lanes = [
            Lanes(engine, settings, self._form(), keys[cut], None if start is None else start[cut])
            for cut in self._cuts
        ]
        self._unread: deque[list[Any]] = deque()  # each chunk's finite flags

    def _form(self) -> Form:
        target, settings = self.engine.target, self.settings
        groups = (target.reported_parameters, target.derived_outputs) if settings.thinning is None else ()
        return Form(
            capacity=self.capacity,
            width=self.width,
            rungs=self.schedule.rungs,
            chains=self.width,
            dimension=target.dimension,
            anchors=ANCHOR_ARRAYS[settings.gradients],
            statistics=4 if settings.control_variates else 2,
            groups=tuple(filter(None, groups)),
            outputs=target.output_count,
            grid=(GRID_POINTS, target.outputs_with_quantiles()) if settings.quantiles else None,
            dtype=settings.dtype,
        )

    @property
    def position(self) -> np.ndarray:
        return self._fetch([lanes.state.position for lanes in self._lanes])

    @property
    def velocity(self) -> np.ndarray:
        return self._fetch([lanes.state.velocity for lanes in self._lanes])

    @property
    def mishaps(self) -> np.ndarray:
        """The counts, [Mishaps, rungs, chains]."""
        return self._fetch([lanes.ledger.mishaps for lanes in self._lanes], axis=2)

    def advance(self, limit: int) -> None:
        """Queue one chunk, stopping at the tick `limit` if that comes first."""
        until = min(self.tick + self.chunk, limit)
        marks = self.schedule.thinned_ticks()
        for mark in marks[(marks > self.tick) & (marks <= until)].tolist():
            self._step_to(mark)
            for lanes in self._lanes:
                lanes.mark()
            self.observations += 1
            self._spend(self.schedule.rungs * (self.settings.control_variates or self.settings.rebound))
        if self.tick < until:
            self._step_to(until)
        for lanes in self._lanes:
            lanes.observe()
        summed = bool(self.observations.any()) or self.settings.thinning is None
        self._unread.append([lanes.finite(summed) for lanes in self._lanes])
        # A GPU runs this chunk while the host reads the previous chunk's flags.
        self._check_finite(leaving=int(self.engine.device.is_gpu))

    def run_to(self, tick: int) -> None:
        while self.tick < tick:
            self.advance(tick)

    def loops(self, events: Events) -> Sequence[Loop | None]:
        """The compiled loops that run `events`. Branches are cheap on a CPU, so it needs only one loop."""
        return list(cut_into_loops(events.action, self.capacity)) if self.engine.device.is_gpu else [None]

    def _step_to(self, until: int) -> None:
        events = self.schedule.events(self.tick, until)
        if loops := self.loops(events):
            program = self.engine.upload(as_program(self.schedule, events, self.capacity))
            for lanes in self._lanes:
                lanes.step(program, loops)
        self.tick = until
        self.observations += np.bincount(events.rung, events.observed, self.schedule.rungs).astype(np.int64)
        steps = np.isin(events.action, [Action.KICK, Action.TRAJECTORY]).sum()
        spent = float(steps * self.settings.step_gradients * self.engine.model.row_share)
        if self.settings.minibatch is not None:
            estimates = events.action == Action.ESTIMATE
            spent += np.sum(estimates) * 2 * self.settings.minibatch / self.engine.model.row_count()
            spent += self.settings.expanded * np.sum(estimates & (events.anchoring == Anchoring.MOVING))
        self._spend(spent)

    def _spend(self, gradients: float) -> None:
        self.gradient_evaluations += gradients
        self.engine.gradient_evaluations += gradients * len(self.keys)

    @property
    def _traced_steps(self) -> np.ndarray:
        return self.observations * self.schedule.traced_per_observation()

    def shares(self) -> np.ndarray:
        """The share of time above each grid point since `take_averages`, [rungs, chains, points, outputs]."""
        return self._fetch([lanes.shares(self._traced_steps) for lanes in self._lanes])

    def take_averages(self) -> np.ndarray:
        """Return and reset the averages of y, y² and any controls, [rungs, chains, statistic, outputs]."""
        observations, self.observations = self.observations, np.zeros_like(self.observations)
        averages = [lanes.averages(observations) for lanes in self._lanes]
        for lanes in self._lanes:
            lanes.clear()
        return self._fetch(averages)

    def at_positions(self, program: Callable[[Any, Any], Any]) -> np.ndarray:
        """Evaluate one of the engine's `Programs` at the chains' current positions."""
        return self._fetch([lanes.at_positions(program, self._point_width) for lanes in self._lanes])

    def finish(self, weights: np.ndarray, labels: np.ndarray, owners: np.ndarray) -> Callable[[], Reduced]:
        """Queue the last checks and the reduction, and return a function that waits for them.

        `weights` are [chains, rungs]. Moments are pooled by `labels` and shares by `owners`; both ascend.
        """
        target = self.engine.target
        known = target.reported_parameters if self.schedule.gaussian else 0
        first = int(self.settings.method.laplace_base and self.schedule.level == 0)
        confined = first < self.schedule.rungs and not self.settings.rebound
        potentials = [
            lanes.at_positions(self.engine.programs.potential, self._point_width)
            for lanes in self._lanes
            if confined
        ]
        runs = [np.unique(labels[cut], return_inverse=True, return_counts=True) for cut in self._cuts]
        moments = [
            lanes.moments(self.observations, weights[cut], run, known)
            for lanes, cut, (_, run, _) in zip(self._lanes, self._cuts, runs, strict=True)
        ]
        shares = [
            (present.tolist(), lanes.share_sums(self._traced_steps, weights[cut], owner, known))
            for lanes, cut in zip(self._lanes, self._cuts, strict=True)
            for present, owner in [np.unique(owners[cut], return_inverse=True)]
            if self.settings.quantiles
        ]

        def read() -> Reduced:
            self._check_finite()
            if confined:
                self._check_support(np.isfinite(self._fetch(potentials)).all(axis=1), first)
            return Reduced(
                [
                    row
                    for (present, _, sizes), rows in zip(runs, jax.device_get(moments), strict=True)
                    for row in zip(present.tolist(), sizes.tolist(), rows, strict=False)
                ],
                [row for present, rows in shares for row in zip(present, jax.device_get(rows), strict=False)],
            )

        return read

    def save(self, shares: Sequence[slice]) -> list[dict[str, np.ndarray]]:
        """Returns the arrays of a checkpoint for each slice of the chains."""
        state = self._fetch([jax.tree.leaves(lanes.state) for lanes in self._lanes], axis=2)
        sums, mishaps = self._fetch([lanes.ledger.sums for lanes in self._lanes]), self.mishaps
        occupation = {
            name: self._fetch([getattr(lanes.ledger.occupation, name) for lanes in self._lanes])
            for name in Occupation._fields
            if self.settings.quantiles
        }
        return [
            {
                "tick": np.array([self.tick]),
                "gradient_evaluations": np.array([self.gradient_evaluations], np.float64),
                "state": state[:, :, chains],
                "observations": self.observations.copy(),
                "sums": sums[:, chains],
                **Mishaps(*mishaps[:, :, chains].sum(axis=2))._asdict(),
                **{name: array[:, chains] for name, array in occupation.items()},
            }
            for chains in shares
        ]

    def restore(self, shares: Sequence[dict[str, np.ndarray]]) -> None:
        """Restore these chains from checkpoints that were saved at the same tick, by any workers."""
        saved = shares[0]
        self.tick, self.gradient_evaluations = int(saved["tick"][0]), float(saved["gradient_evaluations"][0])
        self.observations = saved["observations"].copy()
        self.chunk = max(self.chunk // len(self._lanes), _FEWEST_TICKS)  # a core may get a GPU's batch
        state = np.concatenate([share["state"] for share in shares], axis=2)
        sums = np.concatenate([share["sums"] for share in shares], axis=1)
        mishaps, first = np.zeros((len(Mishaps._fields), *sums.shape[:2]), np.int64), 0
        for share in shares:
            for kind, name in enumerate(Mishaps._fields):
                mishaps[kind, :, first] = share.get(name, 0)  # format 1 has none
            first += share["sums"].shape[1]
        names = Occupation._fields if self.settings.quantiles else ()
        occupation = [np.concatenate([share[name] for share in shares], axis=1) for name in names]
        for lanes, cut in zip(self._lanes, self._cuts, strict=True):
            own = Occupation(*(array[:, cut] for array in occupation)) if occupation else None
            lanes.restore(state[:, :, cut], Ledger(sums[:, cut], mishaps[:, :, cut], own))

    def _fetch(self, pieces: list[Any], axis: int = 1) -> np.ndarray:
        """Copy one array from each `Lanes` to the host, join them by chain, and drop the padding."""
        self._check_finite()
        # Only the last of the lanes has spare chains.
        whole = np.concatenate(jax.device_get(pieces), axis)
        return whole[(*[slice(None)] * (axis - 1), slice(self.schedule.rungs), slice(len(self.keys)))]

    def _check_support(self, inside: np.ndarray, first: int) -> None:
        """Raise if a chain ended outside the support, where it can stay with a finite gradient."""
        if not inside[first:].all():
            raise NumericalError(
                f"A chain at level {self.schedule.level + first + int(inside[first:].argmin())} ended where "
                "the log density is not finite. Start a new run with rebound = true, or a smaller step. "
                f"{support_remedy(self.engine.model)}"
            )

    def _check_finite(self, leaving: int = 0) -> None:
        while len(self._unread) > leaving:
            finite = np.all(jax.device_get(self._unread.popleft()), axis=0)[: self.schedule.rungs]
            if not finite.all():
                step_size, failure = self.settings.step_size, self.engine.model.callbacks.latest
                raise BlowUp(
                    f"A chain at level {self.schedule.level + int(finite.argmin())} became non-finite, or an "
                    f"observable did, with step_size = {step_size:.3g}. Start a new run with a smaller step, "
                    f"such as step_size = {step_size / 2:.3g}."
                    + (f"\nOr mend this: {failure}" if failure else "")
                )


def as_program(schedule: Schedule, events: Events, capacity: int) -> EventTable:
    padded = np.zeros((len(events), _EVENT_SLOTS), np.uint32)
    length = len(events.span) + 1
    padded[:, 1:length] = events
    step_sizes = np.zeros(capacity, schedule.settings.dtype)
    step_sizes[: schedule.rungs] = schedule.step_sizes()
    flows = schedule.flows().astype(schedule.settings.dtype)
    limit = np.array(schedule.settings.kick_limit or np.inf, schedule.settings.dtype)
    leaps = np.int32(schedule.settings.leapfrog_steps or 0)
    return EventTable(padded, np.int32(length), flows, step_sizes, limit, leaps)  # type: ignore[arg-type]
