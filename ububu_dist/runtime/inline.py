"""The pool of `--inline` and of brief work: one engine, in this process."""

import os
import socket
import time
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

from ububu_dist.base.devices import Device
from ububu_dist.runtime.pool import Done, Order, Place, T, Workers

if TYPE_CHECKING:
    from ububu_dist.ububu.worker.engine import Engine


class InlinePool(Workers):
    def __init__(self, on_cpu: bool = False, engine: "Engine | None" = None) -> None:
        """The engine, a new one by default, computes on JAX's default device, or on the CPU if `on_cpu`."""
        import jax

        from ububu_dist.density.traced.placement import cpu, default_device
        from ububu_dist.ububu.worker.engine import Engine

        self._on_device = partial(jax.default_device, cpu() if on_cpu else default_device())
        with self._on_device():
            self._engine = engine or Engine()
        platform, description = self._engine.platform, self._engine.description
        gpu = os.environ.get("CUDA_VISIBLE_DEVICES", "0").partition(",")[0] if platform == "gpu" else ""
        self._place = Place(socket.gethostname(), "inline", description, gpu)

    def share(self, key: str, value: Any) -> None:
        self._do(lambda engine: engine.receive(key, value))

    def prepare(self, work: Callable[["Engine"], Any]) -> None:
        """Do nothing: the single engine compiles each program when it is first needed."""

    def device(self) -> Device:
        return self._engine.device

    def expected(self) -> int:
        return 1

    def each(self, work: Callable[["Engine"], T]) -> list[tuple[Place, T | Exception]]:
        try:
            return [(self._place, self._do(work))]
        except Exception as error:
            return [(self._place, error)]

    def stream(self, queue: deque[Order]) -> Iterator[list[Done]]:
        while queue:
            order, start = queue.popleft(), time.time()
            yield [Done(order.key, self._do(order.work), self._place, start, time.time())]

    def _do(self, work: Callable[["Engine"], T]) -> T:
        with self._on_device():
            return work(self._engine)
