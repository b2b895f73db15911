"""The plan: every chain of a run, cut into tasks before any work starts."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ububu_dist.errors import InputError
from ububu_dist.job.options import MAX_CHAINS, MAX_REPLICATES, MAX_STEPS, Settings
from ububu_dist.ububu.multilevel.levels import TAIL, Term, draw_tails, tail_rungs, tail_weights, terms
from ububu_dist.ububu.multilevel.sizing import PoolSize, Sizing

_TASK_SECONDS = 1.5  # long beside the driver's work on a task
_FEW_TASKS, _FEW_TASKS_EACH = 32, 4  # in all, and for each worker, so that there is enough to share out
_MANY_TASKS, _MANY_TASKS_EACH = 8192, 32  # likewise. The last tasks then idle a pool for 2% of the run.
_LONGEST_SHARE = 0.8  # of one worker's share of the run. A longer task is cut, even below one batch.
_WORTH_CUTTING_SECONDS = 10.0  # a shorter task is not cut: compiling a narrower batch takes this long


class Task(NamedTuple):
    """Some copies of one term. Chain c is copy `c % term.copies` of replicate `c // term.copies`."""

    id: int  # its place in the plan
    term: Term
    rungs: int
    chains: Sequence[int]  # ascending: a range, or for tails a tuple

    @property
    def replicates(self) -> Sequence[int]:
        if self.term.copies == 1:
            return self.chains
        return range(self.chains[0] // self.term.copies, self.chains[-1] // self.term.copies + 1)


@dataclass(frozen=True, eq=False)
class Plan:
    settings: Settings
    seed: int
    sizing: Sizing
    tails: np.ndarray  # one bit mask of Bernoulli draws per replicate
    tasks: tuple[Task, ...]

    @classmethod
    def draw(cls, settings: Settings, seed: int, sizing: Sizing, pool_size: PoolSize | None = None) -> "Plan":
        """Draw the tails, and cut tasks for `pool_size` (by default one core). The chains do not vary."""
        empty = cls(settings.changed(replicates=0), seed, sizing, np.zeros(0, np.int64), ())
        return empty.extended(settings.replicates, pool_size)

    def extended(self, replicates: int, pool_size: PoolSize | None = None) -> "Plan":
        """This plan with more replicates. Its tasks keep their ids, so no result is discarded."""
        check_extension(self.settings, replicates)
        settings = self.settings.changed(replicates=replicates)
        added = range(self.settings.replicates, replicates)
        tails = draw_tails(settings, self.seed, added)
        groups = _cut(settings, self.sizing.batch, pool_size or PoolSize(1, self.sizing), added, tails)
        tasks = tuple(Task(number, *group) for number, group in enumerate(groups, len(self.tasks)))
        return Plan(settings, self.seed, self.sizing, np.concatenate([self.tails, tails]), self.tasks + tasks)

    def cut_for(self, pool_size: PoolSize) -> "Plan":
        """The same chains, cut into tasks for another size of pool."""
        groups = _cut(
            self.settings, self.sizing.batch, pool_size, range(self.settings.replicates), self.tails
        )
        return replace(self, tasks=tuple(Task(number, *group) for number, group in enumerate(groups)))

    @property
    def terms(self) -> tuple[Term, ...]:
        return terms(self.settings)

    def steps(self, task: Task) -> int:
        """The number of steps in a task, over all its chains and rungs."""
        return len(task.chains) * self.settings.steps(task.term.level, task.rungs)

    def rung_weights(self, task: Task) -> np.ndarray:
        """The weights that combine rung averages into a term: [chains, rungs] for tails, else [1, rungs]."""
        if task.term.name == TAIL:
            return np.array([tail_weights(self.settings, self.tails[chain]) for chain in task.chains])
        return np.array([[1.0] if task.rungs == 1 else [-1.0, 1.0]])

    def complete_prefix(self, done: Sequence[int] | set[int] | frozenset[int]) -> int:
        """The r for which replicates 0..r-1 are all complete, given the ids of the finished tasks."""
        finished = set(done)
        waiting = (task.replicates[0] for task in self.tasks if task.id not in finished)
        return min(waiting, default=self.settings.replicates)


def check_extension(settings: Settings, replicates: int) -> None:
    if replicates < settings.replicates:
        raise InputError(
            f"The run already has {settings.replicates} replicates, and a run can only grow. "
            "Ask for more, or leave replicates out."
        )
    check_size(settings.changed(replicates=replicates))


def check_size(settings: Settings) -> None:
    """Refuse a run that could never finish."""
    chains = settings.replicates * sum(term.copies for term in terms(settings))
    steps = settings.replicates * replicate_steps(settings)
    if settings.replicates > MAX_REPLICATES or chains > MAX_CHAINS or steps > MAX_STEPS:
        raise InputError(
            f"The run would take {settings.replicates:,} replicates, {chains:,} chains and {steps:.1e} "
            f"steps; the limits are {MAX_REPLICATES:,}, {MAX_CHAINS:,} and {MAX_STEPS:.0e}. "
            "Lower chains, replicates, samples or target_ess."
        )


def replicate_steps(settings: Settings) -> int:
    return sum(term.copies * settings.steps(term.level, term.rungs) for term in terms(settings))


def _cut(
    settings: Settings, grain: int, pool_size: PoolSize, replicates: range, tails: np.ndarray
) -> Iterator[tuple[Term, int, Sequence[int]]]:
    """Yield tasks of similar cost: enough to share among the workers, and few enough for one driver.

    A task is made of a worker's whole batches or, if those take too long, of batches of `grain` chains.
    """
    (workers, sizing), total = pool_size, len(replicates) * replicate_steps(settings)
    few, many = max(_FEW_TASKS, _FEW_TASKS_EACH * workers), max(_MANY_TASKS, _MANY_TASKS_EACH * workers)
    task_steps = max(min(_TASK_SECONDS / sizing.step_seconds, total / few), total / many)
    longest = max(_LONGEST_SHARE * total * sizing.best_seconds / workers, _WORTH_CUTTING_SECONDS)
    for term in terms(settings):
        groups: dict[int, Sequence[int]]
        if term.name == TAIL:
            depths = np.array([tail_rungs(mask) for mask in tails])
            groups = {
                int(depth): tuple((replicates.start + np.flatnonzero(depths == depth)).tolist())
                for depth in np.unique(depths)
            }
        else:
            groups = {term.rungs: range(replicates.start * term.copies, replicates.stop * term.copies)}
        for rungs, chains in groups.items():
            steps = settings.steps(term.level, rungs)
            unit = sizing.batch if task_steps >= sizing.batch * steps else min(grain, sizing.batch)
            size = unit * max(math.floor(task_steps / (unit * steps)), 1)
            while workers > 1 and size > 1 and steps * sizing.seconds(size) > longest:
                size //= 2
            for start in range(0, len(chains), size):
                yield term, rungs, chains[start : start + size]
