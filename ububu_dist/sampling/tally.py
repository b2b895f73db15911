"""What a task has finished so far, which a checkpoint keeps and its result is made from."""

import numpy as np

from ububu_dist.job import Settings
from ububu_dist.multilevel.moments import FIELDS, Moments, merge
from ububu_dist.multilevel.plan import Task
from ububu_dist.multilevel.records import Draws, TaskResult


class Tally:
    """The finished chains of a task."""

    def __init__(self, task: Task, settings: Settings, weights: np.ndarray, outputs: int) -> None:
        """`weights` are those of each chain's rungs, [chains, rungs]."""
        self.task, self.weights, self.kept = task, weights, settings.keep_draws
        self.replicates = np.asarray(task.replicates)
        self.sizes = np.zeros(len(self.replicates), np.int64)
        self.moments = np.zeros((len(self.replicates), len(FIELDS), outputs))
        self.gradient_evaluations = np.zeros(1)
        self.tamed = np.zeros(task.rungs, np.int64)
        shape = (len(task.chains), task.rungs, settings.keep_draws, outputs)
        self.draws = np.zeros(shape, settings.dtype)

    @property
    def done(self) -> int:
        return int(self.sizes.sum())

    def add(
        self, replicate: np.ndarray, values: np.ndarray, gradients_per_chain: float, tamed: np.ndarray
    ) -> None:
        self.tamed += tamed
        self.gradient_evaluations += len(values) * gradients_per_chain
        present, firsts = np.unique(replicate, return_index=True)
        for row, part in zip(
            np.searchsorted(self.replicates, present), np.split(values, firsts[1:]), strict=True
        ):
            earlier = Moments(self.sizes[row], self.moments[row]) if self.sizes[row] else None
            with np.errstate(over="ignore", invalid="ignore"):
                self.sizes[row], self.moments[row] = merge(earlier, Moments.of(part))

    def save(self) -> dict[str, np.ndarray]:
        names = ("sizes", "moments", "gradient_evaluations", "tamed", "draws")
        arrays = {name: getattr(self, name) for name in names}
        return {f"tally_{name}": array for name, array in arrays.items() if array.size}

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        for key, array in saved.items():
            if key.startswith("tally_"):
                setattr(self, key.removeprefix("tally_"), array.copy())

    def result(self) -> TaskResult:
        gradients = float(self.gradient_evaluations[0])
        draws = self._draws() if self.kept else None
        tamed = tuple(self.tamed.tolist())
        return TaskResult(self.task.id, self.replicates, self.sizes, self.moments, gradients, draws, tamed)

    def _draws(self) -> Draws:
        task = self.task
        chain, rung, _ = (axis.ravel() for axis in np.indices(self.draws.shape[:3]))
        replicate, index = np.divmod(np.asarray(task.chains)[chain], task.term.copies)
        weight = self.weights[chain, rung] / (task.term.copies * self.kept)
        return Draws(replicate, index, task.term.level + rung, weight, self.draws.reshape(len(chain), -1))
