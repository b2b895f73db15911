"""Running one task of the plan on a worker."""

import time
from dataclasses import dataclass

import numpy as np

from ububu_dist.job import Settings
from ububu_dist.kernels.schedule import Schedule
from ububu_dist.multilevel.moments import Moments
from ububu_dist.multilevel.plan import Plan, Sizing, Task
from ububu_dist.multilevel.records import Checkpoint, TaskResult
from ububu_dist.sampling.batch import Batch
from ububu_dist.sampling.engine import Engine
from ububu_dist.sampling.tally import Tally
from ububu_dist.streams import Stream, chain_keys

_BATCH = "batch_"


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
        weights = np.broadcast_to(self.weights, (len(self.task.chains), self.task.rungs))
        tally = Tally(self.task, self.settings, weights, engine.target.outputs)
        if schedule.gaussian and not engine.target.derived_outputs and not self.settings.keep_draws:
            return self._closed_form(engine, tally)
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
            values = self._values(engine, batch, weights[tally.done : tally.done + len(chains)])
            tally.add(replicate, values, batch.gradient_evaluations, batch.tamed)
        return tally.result()

    def _values(self, engine: Engine, batch: Batch, weights: np.ndarray) -> np.ndarray:
        """Each chain's estimate of its term, [chains, 2, outputs]."""
        values = np.einsum("cr,rcso->cso", weights, batch.take_averages())
        if self.settings.control_variates:
            values = values[:, :2] - engine.readout.correction(values[:, 2:])
        if batch.schedule.gaussian and engine.target.reports_parameters:
            values[:, :, : engine.target.dimension] = _laplace_moments(engine)
        return values

    def _closed_form(self, engine: Engine, tally: Tally) -> TaskResult:
        tally.sizes = np.unique(np.asarray(self.task.chains) // self.task.term.copies, return_counts=True)[1]
        tally.moments[:] = Moments.of(_laplace_moments(engine)[None]).values
        return tally.result()


def _laplace_moments(engine: Engine) -> np.ndarray:
    """E y and E y² of the parameters under the Laplace Gaussian."""
    variances = engine.readout.jacobian_norm[: engine.target.dimension]
    return np.stack([np.zeros_like(variances), variances])
