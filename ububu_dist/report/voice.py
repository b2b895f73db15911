"""Warnings and stages, on stderr."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from rich.console import Console
from rich.status import Status
from rich.text import Text

from ububu_dist.multilevel.records import Notice
from ububu_dist.text import printable


class Voice:
    """Warnings always; progress on a terminal, and with `logs` as plain lines elsewhere too."""

    def __init__(self, logs: bool = False) -> None:
        self.console = Console(stderr=True, force_jupyter=False)
        self.animated = self.console.is_interactive
        self.logs = logs and not self.animated
        self._in_notebook = Console().is_jupyter
        self._stage: tuple[str, Status] | None = None
        self._shown = ""
        self._cell: Any = None

    @property
    def watched(self) -> bool:
        return self.animated or self._in_notebook

    def show(self, text: str) -> None:
        """Text that stays below each stage's name, or in a notebook's cell, until other text replaces it."""
        if self._in_notebook and (text or self._cell):
            from IPython.display import Pretty, display

            self._cell = self._cell or display(Pretty(""), display_id=True)
            self._cell.update(Pretty(text))
        self._shown = text
        if self._stage is not None:
            name, status = self._stage
            status.update(Text(f"{name}\n\n{text}".rstrip()))

    def warn(self, message: str) -> None:
        with suppress(OSError):  # a closed pipe or a full log must not end the run
            print(printable(message), file=sys.stderr, flush=True)

    def notices(self, notices: Iterable[Notice]) -> None:
        for notice in notices:
            self.warn(str(notice))

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        if self.animated:
            with self.console.status(name, refresh_per_second=4) as status:
                self._stage = name, status
                self.show(self._shown)
                try:
                    yield
                finally:
                    self._stage = None
            return
        if self.logs:
            self.warn(f"{name}...")
        yield
