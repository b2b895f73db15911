"""Warnings and stages, on stderr."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from rich.console import Console
from rich.status import Status
from rich.text import Text

from ububu_dist.base.notices import Notice
from ububu_dist.base.text import printable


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

    @property
    def watched(self) -> bool:
        return self.animated or self._in_notebook

    def show(self, text: str) -> None:
        """Text that stays below each stage's name, or in a notebook's cell, until other text replaces it."""
        self._shown, whole = text, f"{self._stage}\n\n{text}".strip()
        if self._in_notebook and (whole or self._cell):
            from IPython.display import Pretty, display

            self._cell = self._cell or display(Pretty(""), display_id=True)
            self._cell.update(Pretty(whole))
        if self._status is not None:
            self._status.update(Text(whole))

    def warn(self, message: str) -> None:
        with suppress(OSError):  # a closed pipe or a full log must not end the run
            print(printable(message), file=sys.stderr, flush=True)

    def notices(self, notices: Iterable[Notice]) -> None:
        for notice in notices:
            self.warn(str(notice))

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        if self.logs:
            self.warn(f"{name}...")
        with self.console.status(name, refresh_per_second=4) if self.animated else nullcontext() as status:
            self._stage, self._status = name, status
            self.show(self._shown)
            try:
                yield
            finally:
                self._stage, self._status = "", None
                self.show(self._shown)
