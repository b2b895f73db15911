"""Warnings and stages, on stderr."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from rich.console import Console

from ububu_dist.multilevel.records import Notice
from ububu_dist.text import printable


class Voice:
    """Warnings always; progress on a terminal, and with `logs` as plain lines elsewhere too."""

    def __init__(self, logs: bool = False) -> None:
        self.console = Console(stderr=True, force_jupyter=False)
        self.animated = self.console.is_interactive
        self.logs = logs and not self.animated

    def warn(self, message: str) -> None:
        with suppress(OSError):  # a closed pipe or a full log must not end the run
            print(printable(message), file=sys.stderr, flush=True)

    def notices(self, notices: Iterable[Notice]) -> None:
        for notice in notices:
            self.warn(str(notice))

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        if self.animated:
            with self.console.status(name, refresh_per_second=4):
                yield
            return
        if self.logs:
            self.warn(f"{name}...")
        yield
