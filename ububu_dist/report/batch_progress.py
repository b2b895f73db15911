"""A batch's progress, on stderr."""

import time

from ububu_dist.report.bar import Bar
from ububu_dist.report.cells import duration
from ububu_dist.report.voice import Voice
from ububu_dist.store.batch import FitRow


class BatchProgress(Bar):
    """One bar for all the fits, with the numbers that have failed or warned, and the time remaining."""

    def __init__(self, voice: Voice, total: int) -> None:
        super().__init__(voice, total)
        self._ended = self._failed = self._warned = self._unchanged = 0
        self._began = time.monotonic()

    def add(self, row: FitRow, is_new: bool) -> None:
        self._ended, self._unchanged = self._ended + 1, self._unchanged + (not is_new)
        self._failed, self._warned = self._failed + bool(row.failure), self._warned + bool(row.warnings)

    def refresh(self, workers: int) -> None:
        # A Python call that nobody watches says nothing until it has lasted a while.
        if not self.is_due() or not (self.voice.watched or self.voice.logs or self.voice.has_waited()):
            return
        counts = {"unchanged": self._unchanged, "with warnings": self._warned, "failed": self._failed}
        parts = [f"Fitted {self._ended:,}/{self.total:,.0f}"]
        parts += [f"{count:,} {state}" for state, count in counts.items() if count]
        parts.append(f"{workers} worker{'s' * (workers != 1)}")
        if self._ended:
            each = (time.monotonic() - self._began) / self._ended
            parts.append(f"{duration(each * (self.total - self._ended))} left")
        self.draw(self._ended, [", ".join(parts)])
