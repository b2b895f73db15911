"""The scheduler's policy, which the forecast simulates too."""

from collections import deque
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from ububu_dist.runtime.pool import Order
from ububu_dist.ububu.multilevel.levels import TAIL, Term
from ububu_dist.ububu.multilevel.plan import Plan, Task
from ububu_dist.ububu.multilevel.sizing import PoolSize

_LONG_SECONDS = 5.0
_OUTSIZE = 3
_FULL_ENOUGH = 1.03  # a bundle's time for each chain, over a full batch's
_BUNDLES_EACH = 4  # for each worker, at the least, so that they end together
_NEARLY_FREE = 1.25  # a bundle may always grow while that lengthens it by no more than this


class Bundle(NamedTuple):
    """Tasks of one term and depth that go to a worker together, so that they fill its batches."""

    tasks: tuple[Task, ...]
    seconds: float  # as counted

    @property
    def chains(self) -> int:
        return sum(len(task.chains) for task in self.tasks)

    @property
    def is_long(self) -> bool:
        return self.seconds > _LONG_SECONDS


def schedule(plan: Plan, pool_size: PoolSize | None = None, done: Collection[int] = ()) -> list[Bundle]:
    """Tails, then outsize work, each longest first; then the rest, so that replicates finish in turn."""
    bundles = _bundled(
        plan, pool_size or PoolSize(1, plan.sizing), [task for task in plan.tasks if task.id not in done]
    )
    usual = sum(bundle.seconds for bundle in bundles) / max(len(bundles), 1)

    def priority(bundle: Bundle) -> tuple[float, ...]:
        task, longest_first = bundle.tasks[0], -bundle.seconds
        if task.term.name == TAIL:
            return (0, longest_first, task.id)
        if bundle.seconds > _OUTSIZE * usual:
            return (1, longest_first, task.id)
        return (2, task.replicates[0], longest_first, task.id)

    return sorted(bundles, key=priority)


def _bundled(plan: Plan, pool_size: PoolSize, tasks: list[Task]) -> list[Bundle]:
    """A core's batch is no wider than a task, so only a GPU's tasks are joined."""
    workers, sizing = pool_size
    longest = sum(map(plan.steps, tasks)) * sizing.best_seconds / (workers * _BUNDLES_EACH)
    groups: list[list[Task]] = []
    unfilled: dict[tuple[Term, int], tuple[list[Task], int]] = {}

    def seconds(task: Task, chains: int) -> float:
        return plan.settings.steps(task.term.level, task.rungs) * sizing.seconds(chains)

    for task in tasks:
        group, chains = unfilled.pop((task.term, task.rungs), ([], 0))
        chains += len(task.chains)
        if group and seconds(task, chains) > max(longest, _NEARLY_FREE * seconds(task, len(group[0].chains))):
            group, chains = [], len(task.chains)
        if not group:
            groups.append(group)
        group.append(task)
        # One more task like this would begin another batch, or the batches are full.
        spills = chains % sizing.batch + len(task.chains) > sizing.batch or chains >= sizing.batch
        full = spills and sizing.seconds(chains) <= _FULL_ENOUGH * chains * sizing.best_seconds
        if sizing.floor_seconds and not full:
            unfilled[task.term, task.rungs] = group, chains
    return [
        Bundle(tuple(group), seconds(group[0], sum(len(task.chains) for task in group))) for group in groups
    ]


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
