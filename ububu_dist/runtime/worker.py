"""The Ray actor: one engine, on one GPU or one core."""

import gc
import os
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import ray

from ububu_dist.base.devices import Device
from ububu_dist.base.text import last_line
from ububu_dist.errors import UbubuError
from ububu_dist.runtime.environment import configure_worker, fit_gpu_memory
from ububu_dist.runtime.pool import Place, device_fault

if TYPE_CHECKING:
    from ububu_dist.ububu.worker.engine import Engine


class Greeting(NamedTuple):
    place: Place
    node_id: str
    platform: str
    device: Device
    memory_share: float = 1.0  # the GPU memory that the worker got, as a fraction of the usual amount


class Reply(NamedTuple):
    value: Any
    error: UbubuError | None  # returned and not raised, so that Ray adds no traceback to it
    start: float
    end: float


class Worker:
    def __init__(self, environment: Mapping[str, str | None]) -> None:
        configure_worker(environment)
        self._gpu = ",".join(map(str, ray.get_gpu_ids()))
        self._memory_share = fit_gpu_memory(self._gpu) if self._gpu else 1.0
        from ububu_dist.ububu.worker.engine import Engine

        gc.freeze()  # modules live as long as the process, and scanning them would slow every trace
        self._engine = Engine()
        self._broken: UbubuError | None = None

    def greet(self) -> Greeting:
        engine, node = self._engine, ray.util.get_node_ip_address()
        place = Place(node, f"{node}:{os.getpid()}", engine.description, self._gpu)
        node_id = ray.get_runtime_context().get_node_id()
        return Greeting(place, node_id, engine.platform, engine.device, self._memory_share)

    def receive(self, key: str, boxed: list[ray.ObjectRef]) -> None:
        """Load a shared value. The list stops Ray from unpickling it, so a failure is explained here."""
        try:
            self._engine.receive(key, ray.get(boxed[0]))
        except UbubuError as error:
            self._broken = self._broken or error
        except Exception as error:
            cause = last_line(error)
            self._broken = self._broken or UbubuError(
                f"A worker on {ray.util.get_node_ip_address()} cannot load the {key}: {cause}. Every node "
                "needs the packages that the model imports, in the driver's versions."
            )

    def prepare(self, work: Callable[["Engine"], Any]) -> None:
        """Run `work` and ignore a failure, which Ray would log. The real work fails too, and reports it."""
        with suppress(Exception):
            self.run(work)

    def run(self, work: Callable[["Engine"], Any]) -> Reply:
        start, value, error = time.time(), None, self._broken
        try:
            value = None if error else work(self._engine)
        except UbubuError as raised:
            error = device_fault(raised) or raised
        except Exception as raised:
            if not (error := device_fault(raised)):
                raise
        return Reply(value, error, start, time.time())
