"""A run's progress and its estimate so far, on stderr."""

import time
from collections.abc import Iterable
from itertools import chain, islice

import numpy as np

from ububu_dist.base.layout import Layout
from ububu_dist.report.bar import Bar
from ububu_dist.report.cells import columns, count, duration, figure, short_name
from ububu_dist.report.voice import Voice
from ububu_dist.ububu.multilevel.live import LiveReducer
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.records import Checkpoint, Readout, TaskResult

_LIVE_ROWS = 4


class Progress(Bar):
    """A bar with the time remaining, above the estimate so far."""

    def __init__(
        self, voice: Voice, plan: Plan, readout: Readout, layout: Layout, stored: Iterable[TaskResult]
    ) -> None:
        super().__init__(voice, sum(map(plan.steps, plan.tasks)))
        self._plan = plan
        self._reducer = LiveReducer(plan, readout) if voice.watched or voice.logs else None
        self._layout = layout
        self._steps = 0.0
        self._tasks = 0
        self._begun: dict[int, float] = {}
        self._origin: tuple[float, float] | None = None
        for result in stored if self._reducer else ():
            self.add(result)

    def add(self, outcome: TaskResult | Checkpoint) -> None:
        if self._reducer is None:
            return
        before = self._begun.pop(outcome.task, 0.0)
        if isinstance(outcome, Checkpoint):
            self._begun[outcome.task] = outcome.progress
        else:
            self._reducer.add(outcome)
            self._tasks += 1
        gained = self._begun.get(outcome.task, 1.0) - before
        self._steps += gained * self._plan.steps(self._plan.tasks[outcome.task])

    def refresh(self, workers: int) -> None:
        now = time.monotonic()
        self._origin = self._origin or (now, self._steps)
        if self._reducer is None or not self.is_due():
            return
        found = self._reducer.estimates()
        parts = [
            f"Sampling {self._steps / self.total:.0%}",
            f"{self._tasks:,}/{len(self._plan.tasks):,} tasks",
            f"{workers} worker{'s' * (workers != 1)}",
        ]
        if (gained := self._steps - self._origin[1]) > 0:
            parts.append(f"{duration((now - self._origin[0]) * (self.total - self._steps) / gained)} left")
        if np.isfinite(found.worst_ess):
            parts.append(f"worst ESS so far {count(found.worst_ess)}")
        lines = [", ".join(parts)]
        if self._reducer.replicates:
            rows = [("", "mean", "mcse", "sd", "ESS")]
            for at, output in enumerate(self._reducer.watched[:_LIVE_ROWS]):
                mean, error = (figure(value[at], found.mcse[at]) for value in (found.mean, found.mcse))
                rows.append((self._name(output), mean, error, figure(found.sd[at]), count(found.ess[at])))
            lines.append(columns(rows))
        self.draw(self._steps, lines)

    def _name(self, output: int) -> str:
        names = chain.from_iterable(block.names() for block in self._layout)
        return short_name(next(islice(names, output, None)))
