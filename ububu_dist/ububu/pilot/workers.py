"""The pilot's access to the workers: it sends probes, draws their keys and counts their gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ububu_dist.base.streams import Stream, chain_keys
from ububu_dist.ububu.worker.batch import BlowUp
from ububu_dist.ububu.worker.engine import Engine
from ububu_dist.ububu.worker.pool import Pool


@dataclass(frozen=True)
class Call:
    probe: Callable[..., Any]
    lanes: tuple[np.ndarray, ...]
    options: dict[str, Any]

    def __call__(self, engine: Engine) -> tuple[Any, float]:
        """What the probe found, and the gradients that it took."""
        before = engine.gradient_evaluations
        try:
            found = engine.within_memory(lambda: self.probe(engine, *self.lanes, **self.options))
        except BlowUp as failure:
            found = failure  # to the pilot this is a measurement, so the other pieces carry on
        return found, engine.gradient_evaluations - before


class PilotWorkers:
    """All that changes as the pilot goes: what the workers hold, the streams' positions and the count."""

    def __init__(self, pool: Pool, seed: int) -> None:
        self.random = np.random.default_rng([int(Stream.PILOT_HOST), seed])
        self.device = pool.device()
        self._pool, self._seed, self._experiments, self._spent = pool, seed, 0, 0.0
        self._shared: dict[str, Any] = {}

    @property
    def gradient_evaluations(self) -> int:
        """Failed trials included. Rounded, since a worker's running total depends on what it ran before."""
        return round(self._spent)

    def keys(self, count: int) -> np.ndarray:
        """Keys that no other experiment, and no chain of the run, uses."""
        self._experiments += 1
        return chain_keys(self._seed, Stream.PILOT, self._experiments, 0, np.arange(count))

    def run(self, calls: list[Call], **shared: Any) -> list[Any]:
        """`shared` is what the engines must hold."""
        self._share(shared)
        results, spent = zip(*self._pool.map(calls), strict=True)
        self._spent += sum(spent)
        for result in results:
            if isinstance(result, BlowUp):
                raise result
        return list(results)

    def prepare(self, call: Call, **shared: Any) -> None:
        """Every worker makes the call, only to compile what it uses. The pilot keeps few of them busy."""
        self._share(shared)
        self._pool.prepare(call)

    def _share(self, shared: dict[str, Any]) -> None:
        for key, value in shared.items():
            if value is not self._shared.get(key):
                self._pool.share(key, value)
                self._shared[key] = value
