"""Running one task of the plan on a worker."""

import time
from dataclasses import dataclass

import numpy as np

from ububu_dist.geometry.geometry import Geometry
from ububu_dist.job import Settings
from ububu_dist.kernels.schedule import Schedule
from ububu_dist.multilevel.moments import FIELDS, Moments, merge
from ububu_dist.multilevel.plan import Plan, Sizing, Task
from ububu_dist.multilevel.records import Checkpoint, Draws, Readout, TaskResult
from ububu_dist.sampling.batch import Batch
from ububu_dist.sampling.engine import Engine
from ububu_dist.sampling.pool import Pool
from ububu_dist.streams import Stream, chain_keys

_BATCH = "batch_"


def share_run(pool: Pool, geometry: Geometry, readout: Readout) -> None:
    pool.share("geometry", geometry)
    pool.share("readout", readout)


def task_work(
    plan: Plan, task: Task, checkpoint: Checkpoint | None = None, seconds: float = 30.0
) -> "TaskWork":
    return TaskWork(task, plan.settings, plan.seed, plan.sizing, plan.rung_weights(task), checkpoint, seconds)


@dataclass(frozen=True)
class TaskWork:
    """All that a worker needs for one task. It returns a checkpoint if `seconds` do not suffice."""

    task: Task
    settings: Settings
    seed: int
    sizing: Sizing
    weights: np.ndarray
    checkpoint: Checkpoint | None
    seconds: float

    def __call__(self, engine: Engine) -> TaskResult | Checkpoint:
        deadline = time.monotonic() + self.seconds
        schedule = Schedule(self.settings, self.task.term.level, self.task.rungs)
        if schedule.independent and not engine.target.derived_outputs and not self.settings.keep_draws:
            return self._closed_form(engine)
        tally = _Tally(self, engine.target.outputs)
        saved = {} if self.checkpoint is None else self.checkpoint.arrays
        tally.restore(saved)
        draw_ticks = schedule.draw_ticks()
        while tally.done < len(self.task.chains):
            chains = np.asarray(self.task.chains[tally.done : tally.done + self.sizing.batch])
            replicate, index = np.divmod(chains, self.task.term.copies)
            batch = Batch(
                engine,
                schedule,
                self.sizing,
                chain_keys(self.seed, Stream.CHAINS, replicate, self.task.term.code, index),
            )
            if saved:
                batch.restore({key.removeprefix(_BATCH): value for key, value in saved.items()})
                saved = {}
            while batch.tick < schedule.end:
                batch.advance(min(draw_ticks[draw_ticks > batch.tick], default=schedule.end))
                for draw in np.flatnonzero(draw_ticks == batch.tick):
                    outputs = batch.at_positions(engine.programs.outputs).swapaxes(0, 1)
                    tally.draws[tally.done : tally.done + len(chains), :, draw] = outputs
                progress = (tally.done + len(chains) * batch.tick / schedule.end) / len(self.task.chains)
                if progress < 1 and time.monotonic() >= deadline:
                    arrays = {_BATCH + key: value for key, value in batch.save().items()}
                    return Checkpoint(self.task.id, progress, tally.save() | arrays)
            batch.check_support()
            tally.add(replicate, self._values(engine, batch, tally.done), batch.gradient_evaluations)
        return tally.result()

    def chain_weights(self) -> np.ndarray:
        return np.broadcast_to(self.weights, (len(self.task.chains), self.task.rungs))

    def _values(self, engine: Engine, batch: Batch, first: int) -> np.ndarray:
        """Each chain's estimate of its term, [chains, 2, outputs]."""
        weights = self.chain_weights()[first : first + len(batch.keys)]
        values = np.einsum("cr,rcso->cso", weights, batch.take_averages())
        if self.settings.control_variates:
            values = values[:, :2] - engine.readout.correction(values[:, 2:])
        if batch.schedule.independent and engine.target.reports_parameters:
            values[:, :, : engine.target.dimension] = _laplace_moments(engine)
        return values

    def _closed_form(self, engine: Engine) -> TaskResult:
        tally = _Tally(self, engine.target.outputs)
        tally.sizes = np.unique(np.asarray(self.task.chains) // self.task.term.copies, return_counts=True)[1]
        tally.moments[:] = Moments.of(_laplace_moments(engine)[None]).values
        return tally.result()


def _laplace_moments(engine: Engine) -> np.ndarray:
    """E y and E y² of the parameters under the Laplace Gaussian."""
    variances = engine.readout.jacobian_norm[: engine.target.dimension]
    return np.stack([np.zeros_like(variances), variances])


class _Tally:
    """The finished chains of a task."""

    def __init__(self, work: TaskWork, outputs: int) -> None:
        self.work = work
        self.replicates = np.asarray(work.task.replicates)
        self.sizes = np.zeros(len(self.replicates), np.int64)
        self.moments = np.zeros((len(self.replicates), len(FIELDS), outputs))
        self.gradient_evaluations = np.zeros(1)
        shape = (len(work.task.chains), work.task.rungs, work.settings.keep_draws, outputs)
        self.draws = np.zeros(shape, work.settings.dtype)

    @property
    def done(self) -> int:
        return int(self.sizes.sum())

    def add(self, replicate: np.ndarray, values: np.ndarray, gradients_per_chain: float) -> None:
        self.gradient_evaluations += len(values) * gradients_per_chain
        present, firsts = np.unique(replicate, return_index=True)
        for row, part in zip(
            np.searchsorted(self.replicates, present), np.split(values, firsts[1:]), strict=True
        ):
            earlier = Moments(self.sizes[row], self.moments[row]) if self.sizes[row] else None
            with np.errstate(over="ignore", invalid="ignore"):
                self.sizes[row], self.moments[row] = merge(earlier, Moments.of(part))

    def save(self) -> dict[str, np.ndarray]:
        arrays = {name: getattr(self, name) for name in ("sizes", "moments", "gradient_evaluations", "draws")}
        return {f"tally_{name}": array for name, array in arrays.items() if array.size}

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        for key, array in saved.items():
            if key.startswith("tally_"):
                setattr(self, key.removeprefix("tally_"), array.copy())

    def result(self) -> TaskResult:
        gradients = float(self.gradient_evaluations[0])
        draws = self._draws() if self.work.settings.keep_draws else None
        return TaskResult(self.work.task.id, self.replicates, self.sizes, self.moments, gradients, draws)

    def _draws(self) -> Draws:
        task = self.work.task
        chain, rung, _ = (axis.ravel() for axis in np.indices(self.draws.shape[:3]))
        replicate, index = np.divmod(np.asarray(task.chains)[chain], task.term.copies)
        weight = self.work.chain_weights()[chain, rung] / (task.term.copies * self.work.settings.keep_draws)
        return Draws(replicate, index, task.term.level + rung, weight, self.draws.reshape(len(chain), -1))
