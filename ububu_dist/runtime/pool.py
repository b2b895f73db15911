"""The interface that the in-process pool and the Ray pool share."""

import re
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from ububu_dist.base.devices import Device
from ububu_dist.base.notices import Notice
from ububu_dist.errors import UbubuError

if TYPE_CHECKING:
    from ububu_dist.ububu.worker.engine import Engine

T = TypeVar("T")

_DEVICE_ERROR = re.compile(
    r"CUDA_ERROR_|CU(BLAS|DNN|SOLVER|SPARSE)_STATUS_|cudaError[A-Z]|CUDA error|\bECC\b"
)
_MODELS_ERROR = re.compile(r"^(UNIMPLEMENTED|NOT_FOUND)|Traceback")  # a missing operation or failed callback


class DeviceFault(UbubuError):
    """The GPU or its driver failed, so the worker process is unusable. The work may not be the cause."""


def device_fault(error: BaseException | None) -> DeviceFault | None:
    """The GPU failure among an error's causes, if any. It may have been reported as the model's error."""
    from jax.errors import JaxRuntimeError

    while error is not None:
        text = str(error) if isinstance(error, JaxRuntimeError) else ""
        if _DEVICE_ERROR.search(text) and not _MODELS_ERROR.search(text):
            return DeviceFault(text.strip().splitlines()[0][:300])
        error = error.__cause__ or error.__context__
    return None


class Order(NamedTuple):
    """A function for one worker to call on its engine. `key` identifies the result."""

    key: int
    label: str  # for messages
    work: Callable[["Engine"], Any]
    long: bool  # if so, the order is sent only to an idle worker, and no other is queued behind it
    may_kill: bool = (
        False  # if so, and it keeps killing its workers, its value is that error and the rest go on
    )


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
    """A pool of workers. It implements `ububu.worker.pool.Pool`, and can also stream results."""

    notices: tuple[Notice, ...] = ()
    size = 1  # the workers that are ready

    @abstractmethod
    def share(self, key: str, value: Any) -> None:
        """Have every worker, present or future, call `engine.receive(key, value)` before its next work."""

    @contextmanager
    def sharing(self, key: str, value: Any) -> Iterator[None]:
        """Like `share`, but it may overlap with the `with` block, which must not use the pool."""
        yield
        self.share(key, value)

    @abstractmethod
    def prepare(self, work: Callable[["Engine"], Any]) -> None:
        """Ask the present workers to call `work`, to compile ahead of time. A pool may ignore the request."""

    @abstractmethod
    def device(self) -> Device:
        """The workers' device. Where they differ, the GPU with the most memory. Waits for a first worker."""

    @abstractmethod
    def expected(self) -> int:
        """The number of workers that there will be once all have started."""

    @abstractmethod
    def each(self, work: Callable[["Engine"], T]) -> list[tuple[Place, T | Exception]]:
        """Call `work` once on each worker that starts in time. An exception is returned as the value."""

    @abstractmethod
    def stream(self, queue: deque[Order]) -> Iterator[list[Done]]:
        """Run the orders in `queue` from the left, and yield lists of finished ones. A list may be empty.

        The caller may add to the queue between lists. If an order raises, so does this, without a retry.
        """

    def map(self, works: Sequence[Callable[["Engine"], T]]) -> list[T]:
        """Call each function on some worker's engine, and return the values in order."""
        return list(self.in_order(works))

    def in_order(self, works: Sequence[Callable[["Engine"], T]]) -> Iterator[T]:
        """As `map`, but it yields each value as soon as those before it are known."""
        queue = deque(Order(key, f"pilot call {key}", work, True) for key, work in enumerate(works))
        finished, following = dict[int, T](), 0
        for batch in self.stream(queue):
            finished |= {done.key: done.value for done in batch}
            while following in finished:
                yield finished.pop(following)
                following += 1
