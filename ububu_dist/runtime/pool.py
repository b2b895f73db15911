"""What the two kinds of pool have in common."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from ububu_dist.base.devices import Device
from ububu_dist.base.notices import Notice

if TYPE_CHECKING:
    from ububu_dist.ububu.worker.engine import Engine

T = TypeVar("T")


class Order(NamedTuple):
    key: int
    label: str  # for messages
    work: Callable[["Engine"], Any]
    long: bool  # nothing should wait behind it


class Place(NamedTuple):
    node: str
    worker: str
    device: str
    gpu: str


class Done(NamedTuple):
    key: int
    value: Any
    place: Place
    start: float
    end: float


class Workers(ABC):
    """A `sampling.pool.Pool` that can also stream results."""

    notices: tuple[Notice, ...] = ()
    size = 1  # the workers that are ready

    @abstractmethod
    def share(self, key: str, value: Any) -> None: ...

    @contextmanager
    def sharing(self, key: str, value: Any) -> Iterator[None]:
        """As `share`, while the caller does other work. Until that ends, it must leave the pool alone."""
        yield
        self.share(key, value)

    @abstractmethod
    def prepare(self, work: Callable[["Engine"], Any]) -> None: ...

    @abstractmethod
    def device(self) -> Device: ...

    @abstractmethod
    def expected(self) -> int:
        """The workers that there will be once all have started."""

    @abstractmethod
    def each(self, work: Callable[["Engine"], T]) -> list[tuple[Place, T | Exception]]:
        """Call the work once on every worker that starts in good time. A failure is given, not raised."""

    @abstractmethod
    def wait(self) -> None:
        """Return once there is a worker."""

    @abstractmethod
    def stream(self, queue: deque[Order]) -> Iterator[list[Done]]:
        """Work through the queue from the left, giving whatever has finished, which may be nothing.

        The caller may add to the queue between items. An exception in a work is raised here, once.
        """

    def map(self, works: Sequence[Callable[["Engine"], T]]) -> list[T]:
        queue = deque(Order(key, f"pilot call {key}", work, True) for key, work in enumerate(works))
        values = {done.key: done.value for batch in self.stream(queue) for done in batch}
        return [values[key] for key in range(len(works))]
