"""Warnings and stages, on stderr."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from rich.console import Console
from rich.status import Status
from rich.text import Text

from ububu_dist.base.notices import Notice
from ububu_dist.base.text import printable

_QUIET_SECONDS = 10.0  # after this long, a Python call names its stages even if no terminal is watching


class Voice:
    """Warnings always; progress on a terminal or in a notebook, and with `logs` as plain lines elsewhere."""

    def __init__(self, logs: bool = False) -> None:
        self.console = Console(stderr=True, force_jupyter=False)
        self._in_notebook = Console().is_jupyter
        # A notebook's kernel passes for a terminal, but cannot move the cursor: every frame would stay.
        self.animated = self.console.is_interactive and not self._in_notebook
        self.logs = logs and not self.watched
        self._stage, self._shown = "", ""
        self._status: Status | None = None
        self._cell: Any = None
        self._quiet_until = self._next_progress = time.monotonic() + _QUIET_SECONDS

    @property
    def watched(self) -> bool:
        return self.animated or self._in_notebook

    def has_waited(self) -> bool:
        """Whether the call has lasted long enough to report its progress, even if no terminal is watching."""
        return time.monotonic() > self._quiet_until

    def show(self, text: str) -> None:
        """Text that stays below each stage's name, or in a notebook's cell, until other text replaces it."""
        self._shown, whole = text, f"{self._stage}\n\n{text}".strip()
        if self._in_notebook and (whole or self._cell):
            from IPython.display import Pretty, display

            self._cell = self._cell or display(Pretty(""), display_id=True)
            self._cell.update(Pretty(whole))
        if self._status is not None:
            self._status.update(Text(whole))

    def progress(self, task: str, share: float) -> None:
        """Show how much of a long task is done. In a log, that is at most every 10 seconds."""
        line = f"{task}: {share:.0%}"
        if self.watched:
            self.show(line if share < 1 else "")
        elif share < 1 and time.monotonic() > self._next_progress:
            self.warn(line)
            self._next_progress = time.monotonic() + _QUIET_SECONDS

    def warn(self, message: str) -> None:
        with suppress(OSError):  # a closed pipe or a full log must not end the run
            print(printable(message), file=sys.stderr, flush=True)

    def notices(self, notices: Iterable[Notice]) -> None:
        for notice in notices:
            self.warn(str(notice))

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Say what is being done: on a terminal while it lasts, and in a log as one line. Stages may nest."""

        def log() -> None:
            if self._stage == name:
                self.warn(f"{name}...")

        outer, self._stage = self._stage, name
        with ExitStack() as stack:
            stack.callback(self._return_to, outer)
            if self.animated and self._status is None:
                self._status = stack.enter_context(self.console.status(name, refresh_per_second=4))
                stack.callback(setattr, self, "_status", None)
            if self.logs:
                log()
            elif not self.watched:
                timer = threading.Timer(self._quiet_until - time.monotonic(), log)
                timer.start()
                stack.callback(timer.cancel)
            self.show(self._shown)
            yield

    def _return_to(self, stage: str) -> None:
        self._stage = stage
        self.show(self._shown)


class Silence(Voice):
    """Says nothing, as for one fit among many."""

    def __init__(self) -> None:
        self.animated = self._in_notebook = self.logs = False

    def show(self, text: str) -> None:
        pass

    def progress(self, task: str, share: float) -> None:
        pass

    def warn(self, message: str) -> None:
        pass

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        yield
