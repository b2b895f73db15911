"""What a plan's tasks cost, measured by running a little of each kind on the workers."""

import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from ububu_dist.multilevel.plan import Plan, Task
from ububu_dist.multilevel.records import Checkpoint
from ububu_dist.runtime.pool import Workers

if TYPE_CHECKING:
    from ububu_dist.sampling.engine import Engine

_PROBE_SECONDS = 1.0


class Kind(NamedTuple):
    """Tasks of one kind cost the same."""

    level: int
    rungs: int
    chains: int

    @classmethod
    def of(cls, task: Task) -> "Kind":
        return cls(task.term.level, task.rungs, len(task.chains))


class Probe(NamedTuple):
    seconds: float  # for the whole task
    first_use_seconds: float  # what a worker's first such task takes besides, mostly to compile
    peak_bytes: int  # of the worker's process


class Costs:
    def __init__(self, plan: Plan, probes: dict[Kind, Probe]) -> None:
        self._settings, self.probes = plan.settings, probes

    def seconds(self, kind: Kind) -> float:
        """A kind that was not measured is scaled, by its steps, from the most similar one that was."""
        if kind in self.probes:
            return self.probes[kind].seconds
        like = min(self.probes, key=lambda known: _distance(known, kind))
        return self.probes[like].seconds * self._steps(kind) / self._steps(like)

    def first_use_seconds(self, rungs: int) -> float:
        """Ladders of one height share their compiled code, so only one of their probes paid for it."""
        nearest = min((kind.rungs for kind in self.probes), key=lambda known: abs(known - rungs))
        return max(probe.first_use_seconds for kind, probe in self.probes.items() if kind.rungs == nearest)

    def _steps(self, kind: Kind) -> int:
        return kind.chains * self._settings.steps(kind.level, kind.rungs)


def measure(plan: Plan, pool: Workers) -> Costs:
    from ububu_dist.sampling.tasks import order

    examples = {Kind.of(task): task for task in plan.tasks}
    works = [
        partial(_probe, order(plan, task, seconds=0), order(plan, task, seconds=_PROBE_SECONDS))
        for task in examples.values()
    ]
    return Costs(plan, dict(zip(examples, pool.map(works), strict=True)))


def _distance(one: Kind, other: Kind) -> tuple[bool, float, int]:
    ratio = max(one.chains, other.chains) / min(one.chains, other.chains)
    return (one.rungs == 1) != (other.rungs == 1), ratio, abs(one.rungs - other.rungs)


def _probe(glance: Callable[["Engine"], Any], stretch: Callable[["Engine"], Any], engine: "Engine") -> Probe:
    def timed(work: Callable[["Engine"], Any]) -> tuple[float, float]:
        start = time.perf_counter()
        outcome = work(engine)
        return time.perf_counter() - start, outcome.progress if isinstance(outcome, Checkpoint) else 1.0

    cold, warm = timed(glance)[0], timed(glance)[0]
    seconds, progress = timed(stretch)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Probe(seconds / progress, max(cold - warm, 0), peak)
