"""The scheduler's policy, which the forecast simulates too."""

from collections import deque
from collections.abc import Collection, Iterator, Sequence

from ububu_dist.multilevel.levels import TAIL
from ububu_dist.multilevel.plan import Plan, Task
from ububu_dist.runtime.pool import Order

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


def assign(queue: deque[Order], loads: Sequence[deque[Order]], workers: int) -> Iterator[tuple[int, Order]]:
    """Move orders from the queue to the loads of some of the `workers`, giving each with its load's index.

    Idle workers come first. A busy one then gets its next order early, so that it never waits for the
    driver; but not near the end, or behind a long order, where another worker may be free sooner.
    """
    for depth in (0, 1):
        for at, load in enumerate(loads):
            if not queue or len(load) != depth:
                continue
            if depth and (load[0].long or queue[0].long or (workers > 1 and len(queue) <= workers)):
                continue
            load.append(queue.popleft())
            yield at, load[-1]
