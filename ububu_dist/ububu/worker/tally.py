"""The statistics of a task's finished chains. A checkpoint stores them, and they form the task's result."""

import numpy as np

from ububu_dist.job.options import GRID_POINTS, Settings
from ububu_dist.ububu.kernels.ladder import Mishaps
from ububu_dist.ububu.multilevel.moments import FIELDS, Moments, merge
from ububu_dist.ububu.multilevel.plan import Task
from ububu_dist.ububu.multilevel.records import TaskResult, WeightedDraws


class Tally:
    def __init__(self, task: Task, settings: Settings, weights: np.ndarray, outputs: int) -> None:
        """`weights` are those of each chain's rungs, [chains, rungs], or one row for all."""
        self.task, self.kept = task, settings.keep_draws
        self.weights = np.broadcast_to(weights, (len(task.chains), task.rungs))
        self.replicates = np.asarray(task.replicates)
        self.sizes = np.zeros(len(self.replicates), np.int64)
        self.moments = np.zeros((len(self.replicates), len(FIELDS), outputs))
        self.gradient_evaluations = np.zeros(1)
        self.tamed, self.outside, self.diverged = np.zeros((len(Mishaps._fields), task.rungs), np.int64)
        self.shares = np.zeros((2, GRID_POINTS if settings.quantiles else 0, outputs))
        shape = (len(task.chains), task.rungs, settings.keep_draws, outputs)
        self.draws = np.zeros(shape, settings.dtype)

    @property
    def done(self) -> int:
        return int(self.sizes.sum())

    def add(self, row: int, moments: Moments) -> None:
        """Merge in the moments of more chains of the task's replicate number `row`."""
        earlier = Moments(self.sizes[row], self.moments[row]) if self.sizes[row] else None
        with np.errstate(over="ignore", invalid="ignore"):
            self.sizes[row], self.moments[row] = merge(earlier, moments)

    def count(self, gradients: float, mishaps: Mishaps) -> None:
        self.gradient_evaluations += gradients
        self.tamed += mishaps.tamed
        self.outside += mishaps.outside
        self.diverged += mishaps.diverged

    def save(self) -> dict[str, np.ndarray]:
        names = ("sizes", "moments", "gradient_evaluations", *Mishaps._fields, "shares", "draws")
        arrays = {name: getattr(self, name) for name in names}
        return {f"tally_{name}": array for name, array in arrays.items() if array.size}

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        for key, array in saved.items():
            if key.startswith("tally_"):
                setattr(self, key.removeprefix("tally_"), array.copy())

    def result(self) -> TaskResult:
        gradients = float(self.gradient_evaluations[0])
        draws = self._draws() if self.kept else None
        tamed, outside, diverged = (tuple(getattr(self, name).tolist()) for name in Mishaps._fields)
        found = self.replicates, self.sizes, self.moments, gradients, draws
        shares = self.shares if self.shares.size else None
        return TaskResult(self.task.id, *found, tamed, outside, shares, diverged)

    def _draws(self) -> WeightedDraws:
        task = self.task
        chain, rung, _ = (axis.ravel() for axis in np.indices(self.draws.shape[:3]))
        replicate, index = np.divmod(np.asarray(task.chains)[chain], task.term.copies)
        weight = self.weights[chain, rung] / (task.term.copies * self.kept)
        return WeightedDraws(
            replicate, index, task.term.level + rung, weight, self.draws.reshape(len(chain), -1)
        )
