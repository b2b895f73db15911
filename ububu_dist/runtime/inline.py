"""The pool of `--inline`: one engine, in this process."""

import os
import socket
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from ububu_dist.base.devices import Device
from ububu_dist.runtime.pool import Done, Order, Place, T, Workers

if TYPE_CHECKING:
    from ububu_dist.ububu.worker.engine import Engine


class InlinePool(Workers):
    def __init__(self) -> None:
        from ububu_dist.ububu.worker.engine import Engine

        self._engine = Engine()
        platform, description = self._engine.platform, self._engine.description
        gpu = os.environ.get("CUDA_VISIBLE_DEVICES", "0").partition(",")[0] if platform == "gpu" else ""
        self._place = Place(socket.gethostname(), "inline", description, gpu)

    def share(self, key: str, value: Any) -> None:
        self._engine.receive(key, value)

    def prepare(self, work: Callable[["Engine"], Any]) -> None:
        """Do nothing: the single engine compiles each program when it is first needed."""

    def device(self) -> Device:
        return self._engine.device

    def expected(self) -> int:
        return 1

    def each(self, work: Callable[["Engine"], T]) -> list[tuple[Place, T | Exception]]:
        try:
            return [(self._place, work(self._engine))]
        except Exception as error:
            return [(self._place, error)]

    def stream(self, queue: deque[Order]) -> Iterator[list[Done]]:
        while queue:
            order, start = queue.popleft(), time.time()
            yield [Done(order.key, order.work(self._engine), self._place, start, time.time())]
