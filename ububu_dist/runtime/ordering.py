"""The scheduler's policy, which the forecast simulates too."""

from collections.abc import Collection

from ububu_dist.multilevel.levels import TAIL
from ububu_dist.multilevel.plan import Plan, Task

_LONG_SECONDS = 5.0
_OUTSIZE = 3


def schedule(plan: Plan, done: Collection[int] = ()) -> list[Task]:
    """Tails, then outsize tasks, each longest first; then the rest, so that replicates finish in turn."""
    usual = sum(map(plan.steps, plan.tasks)) / len(plan.tasks)

    def priority(task: Task) -> tuple[int, ...]:
        steps = plan.steps(task)
        if task.term.name == TAIL:
            return (0, -steps, task.id)
        return (1, -steps, task.id) if steps > _OUTSIZE * usual else (2, task.replicates[0], -steps, task.id)

    return sorted((task for task in plan.tasks if task.id not in done), key=priority)


def is_long(plan: Plan, task: Task) -> bool:
    return plan.steps(task) * plan.sizing.step_seconds > _LONG_SECONDS


def may_queue(waiting: int, workers: int) -> bool:
    """Whether a busy worker gets its next task early. The last ones wait for whoever is free first."""
    return waiting > 2 * workers or workers == 1
