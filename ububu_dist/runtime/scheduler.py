"""Run a plan's unfinished tasks on a pool, and store what comes back."""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import Protocol

from ububu_dist.multilevel.plan import Plan, Task
from ububu_dist.multilevel.records import Checkpoint, TaskResult
from ububu_dist.runtime.environment import seconds_setting
from ububu_dist.runtime.ordering import is_long, schedule
from ububu_dist.runtime.pool import Done, Order, Workers
from ububu_dist.runtime.signals import Interrupts
from ububu_dist.store.checkpoints import Checkpoints
from ububu_dist.store.result_files import Finished, TaskRecord
from ububu_dist.store.results import Results

_CHECKPOINT_SECONDS = 30.0
_FLUSH_SECONDS = (1.0, 20.0)
_FLUSH_BYTES = 8 << 20


class Watcher(Protocol):
    def add(self, outcome: TaskResult | Checkpoint) -> None: ...

    def refresh(self, workers: int) -> None: ...


class Scheduler:
    def __init__(
        self, plan: Plan, results: Results, checkpoints: Checkpoints, on_store: Callable[[], None]
    ) -> None:
        self._plan, self._results, self._checkpoints, self._on_store = plan, results, checkpoints, on_store
        self._seconds = seconds_setting("UBUBU_CHECKPOINT_SECONDS", _CHECKPOINT_SECONDS)
        self._unstored: list[Finished] = []
        self._unstored_bytes = 0
        self._began, self._stored_at = time.monotonic(), -math.inf

    def run(self, pool: Workers, watcher: Watcher, interrupts: Interrupts) -> None:
        """However this ends, every result that reached the driver is stored."""
        done = self._results.done
        self._checkpoints.discard(done)
        queue: deque[Order] = deque()
        for task in schedule(self._plan, done):
            if checkpoint := self._checkpoints.load(task.id):
                watcher.add(checkpoint)
            queue.append(self._order(task, checkpoint))
        try:
            for batch in pool.stream(queue):
                with interrupts.held():
                    for finished in batch:
                        self._accept(finished, queue)
                        watcher.add(finished.value)
                    if self._is_due():
                        self._store()
                watcher.refresh(pool.size)
        finally:
            with interrupts.held():
                self._store()

    def _order(self, task: Task, checkpoint: Checkpoint | None) -> Order:
        from ububu_dist.sampling.tasks import task_work

        first, last = task.replicates[0], task.replicates[-1]
        label = f"task {task.id} (term {task.term.name}, replicates {first} to {last})"
        work = task_work(self._plan, task, checkpoint, self._seconds)
        return Order(task.id, label, work, checkpoint is not None or is_long(self._plan, task))

    def _accept(self, done: Done, queue: deque[Order]) -> None:
        if isinstance(done.value, Checkpoint):
            self._checkpoints.save(done.value)
            queue.appendleft(self._order(self._plan.tasks[done.key], done.value))
            return
        result: TaskResult = done.value
        self._unstored.append(Finished(result, TaskRecord(done.key, *done.place, done.start, done.end)))
        self._unstored_bytes += result.moments.nbytes + (result.draws.values.nbytes if result.draws else 0)

    def _is_due(self) -> bool:
        """Files grow with the run's age, so that a failure loses little of it and they stay few."""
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
