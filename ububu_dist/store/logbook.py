"""Keeping state.json up to date through one session of a run."""

import time
from collections.abc import Iterable

from ububu_dist.base.notices import Notice
from ububu_dist.store.folder import Folder
from ububu_dist.store.manifest import State, read_state, write_state


class Logbook:
    """Adds this session's seconds and notices to those of earlier ones. `began` is from `time.monotonic`."""

    def __init__(self, folder: Folder, began: float) -> None:
        self._folder, self._earlier = folder, read_state(folder) or State()
        self._began = self._last_stored = began
        self._first_sent: float | None = None

    def mark_sent(self) -> None:
        self._first_sent = self._first_sent or time.monotonic()

    def mark_stored(self) -> None:
        self._last_stored = time.monotonic()

    def save(self, notices: Iterable[Notice], failure: str | None) -> None:
        now, earlier = time.monotonic(), self._earlier
        sent = self._first_sent or now
        state = State(
            total_seconds=earlier.total_seconds + now - self._began,
            setup_seconds=earlier.setup_seconds + sent - self._began,
            sampling_seconds=earlier.sampling_seconds + max(self._last_stored - sent, 0),
            failure=failure,
            notices=tuple({notice.code: notice for notice in (*earlier.notices, *notices)}.values()),
        )
        write_state(self._folder, state)
