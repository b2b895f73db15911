"""A progress bar on a terminal, which is text in a notebook and an occasional line in a log."""

import math
import time
from collections.abc import Sequence
from typing import Self

from rich.console import Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.text import Text

from ububu_dist.report.voice import Voice

_TERMINAL_SECONDS, _LOG_SECONDS = 0.5, 10.0  # between two drawings


class Bar:
    """Shows progress towards `total` during a `with` block."""

    def __init__(self, voice: Voice, total: float) -> None:
        self.voice, self.total = voice, total
        self._live = Live(console=voice.console, auto_refresh=False, transient=True)
        self._shown_at = -math.inf

    def __enter__(self) -> Self:
        if self.voice.animated:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()

    def is_due(self) -> bool:
        return time.monotonic() - self._shown_at >= (
            _TERMINAL_SECONDS if self.voice.watched else _LOG_SECONDS
        )

    def draw(self, done: float, lines: Sequence[str]) -> None:
        """Show the lines below the bar. A log gets only the first."""
        self._shown_at = time.monotonic()
        if not self.voice.watched:
            self.voice.warn(lines[0])
        elif not self.voice.animated:
            self.voice.show("\n".join(lines))
        else:
            bar = ProgressBar(total=self.total, completed=done, width=60)
            self._live.update(Group(bar, Text("\n" + "\n".join(lines))), refresh=True)
