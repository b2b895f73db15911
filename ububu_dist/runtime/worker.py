"""The Ray actor: one engine, on one GPU or one core."""

import os
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import ray

from ububu_dist.errors import UbubuError
from ububu_dist.runtime.environment import configure_worker
from ububu_dist.runtime.pool import Place

if TYPE_CHECKING:
    from ububu_dist.sampling.engine import Engine


class Greeting(NamedTuple):
    place: Place
    node_id: str
    platform: str
    device_memory: int | None


class Reply(NamedTuple):
    value: Any
    error: UbubuError | None  # returned and not raised, so that Ray adds no traceback to it
    start: float
    end: float


class Worker:
    def __init__(self, environment: Mapping[str, str | None]) -> None:
        configure_worker(environment)
        from ububu_dist.sampling.engine import Engine

        self._engine = Engine()
        self._broken: UbubuError | None = None

    def greet(self) -> Greeting:
        platform, description = self._engine.device
        node = ray.util.get_node_ip_address()
        place = Place(node, f"{node}:{os.getpid()}", description, ",".join(map(str, ray.get_gpu_ids())))
        return Greeting(
            place, ray.get_runtime_context().get_node_id(), platform, self._engine.device_memory()
        )

    def receive(self, key: str, boxed: list[ray.ObjectRef]) -> None:
        """The reference is boxed, so that a failure to unpickle happens here, where it can be explained."""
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

    def run(self, work: Callable[["Engine"], Any]) -> Reply:
        start, value, error = time.time(), None, self._broken
        try:
            value = None if error else work(self._engine)
        except UbubuError as raised:
            error = raised
        return Reply(value, error, start, time.time())


def last_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[-1].rstrip(".")[:300]
