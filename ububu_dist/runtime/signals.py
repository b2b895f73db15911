"""Turn SIGINT and SIGTERM into KeyboardInterrupt, and delay it while results are being stored."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Interrupts:
    """A context that installs the signal handlers, and restores the caller's handlers when it ends."""

    def __init__(self) -> None:
        self._received = 0
        self._holding = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "Interrupts":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._previous[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        self._prevail(error)

    @contextmanager
    def prevailing(self) -> Iterator[None]:
        """After a signal, turn any error into KeyboardInterrupt. JAX wraps one that interrupts a callback."""
        try:
            yield
        except Exception as error:
            self._prevail(error)
            raise

    def _prevail(self, error: BaseException | None) -> None:
        if self._received and isinstance(error, Exception):
            raise KeyboardInterrupt from None

    @contextmanager
    def held(self) -> Iterator[None]:
        """Delay KeyboardInterrupt until the block ends, unless a third signal arrives."""
        self._holding = True
        try:
            yield
        finally:
            self._holding = False
        # This also catches a KeyboardInterrupt that a finalizer or a library swallowed.
        if self._received:
            raise KeyboardInterrupt

    def _receive(self, *_: object) -> None:
        self._received += 1
        if not self._holding or self._received > 2:
            raise KeyboardInterrupt
