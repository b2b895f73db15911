"""A run's progress and its estimate so far, on stderr."""

import time
from collections.abc import Iterable
from itertools import chain, islice

import numpy as np
from rich.console import Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.text import Text

from ububu_dist.base.layout import Layout
from ububu_dist.report.cells import columns, count, duration, figure, short_name
from ububu_dist.report.voice import Voice
from ububu_dist.ububu.multilevel.live import LiveReducer
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.records import Checkpoint, Readout, TaskResult

_TERMINAL_SECONDS = 0.5
_LOG_SECONDS = 10.0
_LIVE_ROWS = 4


class Progress:
    """A bar with the time remaining, above the estimate so far."""

    def __init__(
        self, voice: Voice, plan: Plan, readout: Readout, layout: Layout, stored: Iterable[TaskResult]
    ) -> None:
        self._voice, self._plan = voice, plan
        self._reducer = LiveReducer(plan, readout) if voice.watched or voice.logs else None
        self._live = Live(console=voice.console, auto_refresh=False, transient=True)
        self._layout = layout
        self._total = sum(map(plan.steps, plan.tasks))
        self._steps = 0.0
        self._tasks = 0
        self._begun: dict[int, float] = {}
        self._origin: tuple[float, float] | None = None
        self._shown_at = -np.inf
        for result in stored if self._reducer else ():
            self.add(result)

    def __enter__(self) -> "Progress":
        if self._voice.animated:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()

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
        interval = _TERMINAL_SECONDS if self._voice.watched else _LOG_SECONDS
        if self._reducer is None or now - self._shown_at < interval:
            return
        self._shown_at = now
        found = self._reducer.estimates()
        parts = [
            f"Sampling {self._steps / self._total:.0%}",
            f"{self._tasks:,}/{len(self._plan.tasks):,} tasks",
            f"{workers} worker{'s' * (workers != 1)}",
        ]
        if (gained := self._steps - self._origin[1]) > 0:
            parts.append(f"{duration((now - self._origin[0]) * (self._total - self._steps) / gained)} left")
        if np.isfinite(found.worst_ess):
            parts.append(f"worst ESS so far {count(found.worst_ess)}")
        if not self._voice.watched:
            self._voice.warn(", ".join(parts))
            return
        lines = [", ".join(parts)]
        if self._reducer.replicates:
            rows = [("", "mean", "mcse", "sd", "ESS")]
            for at, output in enumerate(self._reducer.watched[:_LIVE_ROWS]):
                mean, error = (figure(value[at], found.mcse[at]) for value in (found.mean, found.mcse))
                rows.append((self._name(output), mean, error, figure(found.sd[at]), count(found.ess[at])))
            lines.append(columns(rows))
        if not self._voice.animated:
            self._voice.show("\n".join(lines))
            return
        bar = ProgressBar(total=self._total, completed=self._steps, width=60)
        self._live.update(Group(bar, Text("\n" + "\n".join(lines))), refresh=True)

    def _name(self, output: int) -> str:
        names = chain.from_iterable(block.names() for block in self._layout)
        return short_name(next(islice(names, output, None)))
