"""The order in which tasks run, and which worker gets each. The forecast simulates the same rules."""

from collections import deque
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from ububu_dist.runtime.pool import Order
from ububu_dist.ububu.multilevel.levels import TAIL, Term
from ububu_dist.ububu.multilevel.plan import Plan, Task
from ububu_dist.ububu.multilevel.sizing import PoolSize

_LONG_SECONDS = 5.0
_OUTSIZE = 3  # a bundle that takes more than this multiple of the mean time starts early
_FULL_ENOUGH = 1.03  # a bundle is full once its time per chain is within this factor of a full batch's
_BUNDLES_EACH = 4  # the fewest bundles per worker to aim for, so that the workers finish together
_NEARLY_FREE = 1.25  # a bundle may always grow to this multiple of the time of its first task


class Bundle(NamedTuple):
    """Tasks of one term and depth that go to a worker together, so that they fill its batches."""

    tasks: tuple[Task, ...]
    seconds: float  # estimated from operation counts

    @property
    def chains(self) -> int:
        return sum(len(task.chains) for task in self.tasks)

    @property
    def is_long(self) -> bool:
        return self.seconds > _LONG_SECONDS


def schedule(plan: Plan, pool_size: PoolSize | None = None, done: Collection[int] = ()) -> list[Bundle]:
    """The tasks not in `done`, as bundles in the order in which they should start.

    Tails come first, then unusually long bundles, each longest first. The rest go by replicate, so that
    replicates finish in turn.
    """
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
    """Group tasks into bundles. Only a GPU's tasks are joined, since one task fills a CPU core's batch."""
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
    """Move orders from `queue` to `loads`, the queues of some of the `workers`. Yields (load index, order).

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
