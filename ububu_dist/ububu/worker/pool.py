"""What the pilot and the scheduler need from a set of workers."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from ububu_dist.base.devices import Device
from ububu_dist.density.interface import LogDensity
from ububu_dist.ububu.multilevel.records import Readout

if TYPE_CHECKING:
    from ububu_dist.transforms.geometry import Geometry
    from ububu_dist.ububu.worker.engine import Engine

T = TypeVar("T")


class Pool(Protocol):
    def share(self, key: str, value: Any) -> None:
        """Make every present or future worker call `engine.receive(key, value)` before its next work."""

    def prepare(self, work: Callable[["Engine"], Any]) -> None:
        """Ask each present worker to call `work`, only to compile. Returns at once, and may skip the call."""

    def map(self, works: Sequence[Callable[["Engine"], T]]) -> list[T]:
        """Call each of `works` on some worker's engine. Returns the results in order, or raises an error."""

    def in_order(self, works: Sequence[Callable[["Engine"], T]]) -> Iterator[T]:
        """As `map`, but it yields each result as soon as those before it are known."""

    def device(self) -> Device:
        """Returns the device that the workers compute on, or the largest if they differ."""


def share_model(pool: Pool, model: LogDensity) -> None:
    """Send a model. A surrogate travels apart from the data, so that a new one need not send them again."""
    pool.share("target", model.exact())
    if model.in_blocks or model.fitted:
        pool.share("fitted", model.fitted)


def share_run(pool: Pool, geometry: "Geometry", readout: Readout) -> None:
    pool.share("geometry", geometry)
    pool.share("readout", readout)
