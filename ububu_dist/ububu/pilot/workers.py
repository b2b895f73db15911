"""The pilot's access to the workers: it sends probes, draws their keys and counts their gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ububu_dist.base.streams import Stream, chain_keys
from ububu_dist.density.interface import LogDensity
from ububu_dist.ububu.worker.batch import BlowUp
from ububu_dist.ububu.worker.engine import Engine
from ububu_dist.ububu.worker.pool import Pool


@dataclass(frozen=True)
class Call:
    probe: Callable[..., Any]
    lanes: tuple[np.ndarray, ...]
    options: dict[str, Any]

    def __call__(self, engine: Engine) -> tuple[Any, float]:
        """Returns the probe's result, and the number of gradients that it used."""
        before = engine.gradient_evaluations
        try:
            found = engine.within_memory(lambda: self.probe(engine, *self.lanes, **self.options))
        except BlowUp as failure:
            found = failure  # the pilot expects some blow-ups, so the other pieces must continue
        return found, engine.gradient_evaluations - before


class PilotWorkers:
    """The pilot's mutable state: what the workers hold, the random streams, and the gradient count."""

    def __init__(self, pool: Pool, seed: int, model: LogDensity) -> None:
        self.random = np.random.default_rng([int(Stream.PILOT_HOST), seed])
        self.device = pool.device()
        self._pool, self._seed, self._experiments, self._spent = pool, seed, 0, 0.0
        self._shared: dict[str, Any] = {}
        self._journal = model.usage.journal
        self._keys = {"fitted": self._journal.key(model.fitted)}  # of all that the workers hold

    @property
    def gradient_evaluations(self) -> int:
        """The count, with failed trials. It is rounded, as a worker's float total depends on earlier work."""
        return round(self._spent)

    def keys(self, count: int) -> np.ndarray:
        """Keys that no other experiment, and no chain of the run, uses."""
        self._experiments += 1
        return chain_keys(self._seed, Stream.PILOT, self._experiments, 0, np.arange(count))

    def run(self, calls: list[Call], **shared: Any) -> list[Any]:
        """Run `calls` on the pool, once the engines hold `shared`. Raises BlowUp if any call blew up."""
        self._share(shared)
        results, spent = zip(*self._journal.results(self._keys, calls, self._pool.in_order), strict=True)
        self._spent += sum(spent)
        for result in results:
            if isinstance(result, BlowUp):
                raise result
        return list(results)

    def prepare(self, call: Call, **shared: Any) -> None:
        """Have every worker make `call`, only to compile it. Most workers are idle during the pilot."""
        self._share(shared)
        self._pool.prepare(call)

    def _share(self, shared: dict[str, Any]) -> None:
        for key, value in shared.items():
            if value is not self._shared.get(key):
                self._pool.share(key, value)
                self._shared[key], self._keys[key] = value, self._journal.key(value)
