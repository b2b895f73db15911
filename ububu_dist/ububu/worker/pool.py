"""What the pilot and the scheduler need from a set of workers."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from ububu_dist.base.devices import Device
from ububu_dist.ububu.multilevel.records import Readout

if TYPE_CHECKING:
    from ububu_dist.transforms.geometry import Geometry
    from ububu_dist.ububu.worker.engine import Engine

T = TypeVar("T")


class Pool(Protocol):
    def share(self, key: str, value: Any) -> None:
        """Have every worker, present or future, call `engine.receive(key, value)` before its next work."""

    def prepare(self, work: Callable[["Engine"], Any]) -> None:
        """Have the present workers compile what they will need. It is not waited for, and may not be run."""

    def map(self, works: Sequence[Callable[["Engine"], T]]) -> list[T]:
        """Call each work on some worker's engine, and return the results in order."""

    def device(self) -> Device:
        """What the workers compute on; the largest, where they differ."""


def share_run(pool: Pool, geometry: "Geometry", readout: Readout) -> None:
    pool.share("geometry", geometry)
    pool.share("readout", readout)
