"""Run a plan's unfinished tasks on a pool, and store what comes back."""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import Protocol

from ububu_dist.runtime.environment import seconds_setting
from ububu_dist.runtime.ordering import schedule
from ububu_dist.runtime.pool import Done, Order, Workers
from ububu_dist.runtime.signals import Interrupts
from ububu_dist.store.checkpoints import Checkpoints
from ububu_dist.store.result_files import Finished, TaskRecord
from ububu_dist.store.results import Results
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.records import Checkpoint, TaskResult
from ububu_dist.ububu.multilevel.sizing import PoolSize

_CHECKPOINT_SECONDS = 30.0
_FLUSH_SECONDS = (1.0, 20.0)
_FLUSH_BYTES = 8 << 20


class Watcher(Protocol):
    """A display of progress."""

    def add(self, outcome: TaskResult | Checkpoint) -> None:
        """Record a finished task, or the checkpoint of an unfinished one."""

    def refresh(self, workers: int) -> None:
        """Update the display. `workers` is the number of workers that are ready."""


class Scheduler:
    def __init__(
        self, plan: Plan, results: Results, checkpoints: Checkpoints, on_store: Callable[[], None]
    ) -> None:
        self._plan, self._results, self._checkpoints, self._on_store = plan, results, checkpoints, on_store
        self._seconds = seconds_setting("UBUBU_CHECKPOINT_SECONDS", _CHECKPOINT_SECONDS)
        self._unstored: list[Finished] = []
        self._unstored_bytes = 0
        self._began, self._stored_at = time.monotonic(), -math.inf

    def run(
        self, pool: Workers, watcher: Watcher, interrupts: Interrupts, pool_size: PoolSize | None = None
    ) -> None:
        """Run the unfinished tasks. Every result that reached the driver is stored, even after an error."""
        done = self._results.done
        self._checkpoints.discard(done)
        queue: deque[Order] = deque()
        for bundle in schedule(self._plan, pool_size, done):
            checkpoints = {task.id: self._checkpoints.load(task.id) for task in bundle.tasks}
            for checkpoint in filter(None, checkpoints.values()):
                watcher.add(checkpoint)
            queue.append(self._order(checkpoints, bundle.is_long))
        try:
            for batch in pool.stream(queue):
                with interrupts.held():
                    for finished in batch:
                        self._accept(finished, queue)
                        for outcome in finished.value:
                            watcher.add(outcome)
                    if self._is_due():
                        self._store()
                watcher.refresh(pool.size)
        finally:
            with interrupts.held():
                self._store()

    def _order(self, checkpoints: dict[int, Checkpoint | None], long: bool) -> Order:
        """An order that runs the tasks whose ids are the keys of `checkpoints`, each from its checkpoint."""
        from ububu_dist.ububu.worker.tasks import Work

        tasks = [self._plan.tasks[number] for number in checkpoints]
        first, last = tasks[0], tasks[-1]
        more = f" with {len(tasks) - 1} more" if tasks[1:] else ""
        replicates = f"{first.replicates[0]} to {last.replicates[-1]}"
        label = f"task {first.id}{more} (term {first.term.name}, replicates {replicates})"
        work = Work.of(self._plan, list(zip(tasks, checkpoints.values(), strict=True)), self._seconds)
        return Order(first.id, label, work, long or any(checkpoints.values()))

    def _accept(self, done: Done, queue: deque[Order]) -> None:
        unfinished: dict[int, Checkpoint | None] = {}
        for outcome in done.value:
            if isinstance(outcome, Checkpoint):
                unfinished[outcome.task] = outcome
                continue
            self._unstored.append(
                Finished(outcome, TaskRecord(outcome.task, *done.place, done.start, done.end))
            )
            self._unstored_bytes += outcome.nbytes
        for checkpoint in unfinished.values():
            if checkpoint and checkpoint.progress:
                self._checkpoints.save(checkpoint)
        if unfinished:
            queue.appendleft(self._order(unfinished, True))

    def _is_due(self) -> bool:
        """Whether to write now. The interval grows with time, so files stay few and a crash loses little."""
        now = time.monotonic()
        interval = min(max((now - self._began) / 4, _FLUSH_SECONDS[0]), _FLUSH_SECONDS[1])
        return now - self._stored_at >= interval or self._unstored_bytes >= _FLUSH_BYTES

    def _store(self) -> None:
        if not self._unstored:
            return
        batch, self._unstored, self._unstored_bytes = self._unstored, [], 0
        self._results.add(batch)
        self._checkpoints.discard({item.result.task for item in batch})
        self._stored_at = time.monotonic()
        self._on_store()
