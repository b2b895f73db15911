"""`Journal`: the results of slow steps, kept so that a call that was killed need not compute them again.

A set-up, `sample` and `evidence` are determined by the model and the seed. So a repeated call takes the same
steps, and finds their results here until it reaches the point where the first call was stopped.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ububu_dist.base.encoding import NotPlain, decode, digest, encode

T = TypeVar("T")
W = TypeVar("W")

SAVE_SECONDS = 15.0  # between writes. A call that ends sooner writes nothing.
# A result is kept if it took at least a second to compute for each of this many bytes. Keeping it has a cost
# of its own, which is counted as the second number of bytes. So quick steps are simply repeated.
_BYTES_PER_SECOND, _ENTRY_BYTES = 4e6, 2000


class Entry(NamedTuple):
    key: str  # a hash of everything that the result depends on, apart from the model
    structure: str
    content: bytes
    gradients: float  # that the step added to the model's count


@dataclass
class Usage:
    """What a model has cost so far. All views of the model in one process share one record."""

    gradients: float = 0
    timed: dict[bool, float] = field(default_factory=dict)  # seconds: a gradient (False), the outputs (True)
    timed_at: np.ndarray | None = None  # the point to time them at, if not the start
    limit: float = math.inf  # of `gradients`, beyond which an evaluation raises NumericalError
    # A factor on the times that the set-up and the sampling take even where less would do. Those times suit
    # a model that must first be compiled, beside which they are not noticed.
    spare: float = 1.0

    def __post_init__(self) -> None:
        self.journal = Journal(self)

    def __reduce__(self) -> Any:
        """A worker gets no journal."""
        return Usage, (self.gradients, self.timed, self.timed_at, math.inf, self.spare)


class Journal:
    """Looks up each step's result before computing it.

    Args:
        usage: The model's count of gradients. A result that is looked up adds what it first added.
        entries: From earlier calls.
        save: Stores new entries, with the point `near`. Without it, the journal does nothing.

    Attributes:
        near: The latest point at which the model was used. A later call checks the model there.
    """

    def __init__(
        self,
        usage: Usage,
        entries: Iterable[Entry] = (),
        save: Callable[[list[Entry], np.ndarray | None], None] | None = None,
    ) -> None:
        self._usage, self._save, self._known = usage, save, {entry.key: entry for entry in entries}
        self._new: list[Entry] = []
        self._saved_at = time.monotonic()
        self.near: np.ndarray | None = None

    def key(self, *values: Any) -> str:
        """A short stand-in for large values that many steps depend on."""
        return digest(*values) if self._save else ""

    def result(self, step: Any, compute: Callable[[], T]) -> T:
        """The result of `compute()`. `step` must hold everything but the model that the result depends on."""
        (found,) = self.results((), [step], lambda _: [compute()])
        return found

    def results(self, shared: Any, works: Sequence[W], run: Callable[[list[W]], Iterable[T]]) -> Iterator[T]:
        """Yield the result of each of `works`.

        Args:
            shared: Everything else that the results depend on, apart from the model.
            works: Steps that are independent of each other.
            run: Takes those that must be computed, and yields their results in order.
        """
        if not self._save:
            yield from run(list(works))
            return
        known = [self._known.get(digest(shared, work)) if self._known else None for work in works]
        missing = [work for work, entry in zip(works, known, strict=True) if entry is None]
        computed = self._recorded(shared, missing, run)
        for entry in known:
            if entry is None:
                yield next(computed)
            else:
                self._usage.gradients += entry.gradients
                yield decode(entry.structure, entry.content)
        if missing:
            next(computed, None)  # lets `run` end

    def _recorded(self, shared: Any, works: list[W], run: Callable[[list[W]], Iterable[T]]) -> Iterator[T]:
        began, before, inner = time.monotonic(), self._usage.gradients, (self._new, len(self._new))
        for done, (work, value) in enumerate(zip(works, run(works), strict=True), 1):
            room = _BYTES_PER_SECOND * (time.monotonic() - began) / done - _ENTRY_BYTES
            with suppress(NotPlain):  # such as a failure, which is then repeated
                if room > 0 and len((encoded := encode(value))[1]) < room:
                    del inner[0][inner[1] :]  # the steps within this one will not be looked up
                    self._new.append(Entry(digest(shared, work), *encoded, self._usage.gradients - before))
            if time.monotonic() - self._saved_at > SAVE_SECONDS:
                self.save()
            yield value
            before, inner = self._usage.gradients, (self._new, len(self._new))

    def save(self) -> None:
        """Store the entries that are new since the last time."""
        new, self._new, self._saved_at = self._new, [], time.monotonic()
        if new and self._save:
            self._save(new, self.near)
