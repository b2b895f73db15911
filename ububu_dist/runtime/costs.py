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

Work = Callable[["Engine"], Any]

_PROBE_SECONDS = 1.0
_COMPILED_SECONDS = 0.3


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
    from ububu_dist.sampling.tasks import task_work

    examples = {Kind.of(task): task for task in plan.tasks}
    glances = {kind: task_work(plan, task, seconds=0) for kind, task in examples.items()}
    works = [
        partial(_probe, glances[kind], task_work(plan, task, seconds=_PROBE_SECONDS))
        for kind, task in examples.items()
    ]
    probes = dict(zip(examples, pool.map(works), strict=True))
    # The probes have filled the compilation cache, so the run that follows pays less than they did.
    compiled = [kind for kind, probe in probes.items() if probe.first_use_seconds > _COMPILED_SECONDS]
    reloads = pool.map([partial(_reload_seconds, glances[kind]) for kind in compiled])
    for kind, seconds in zip(compiled, reloads, strict=True):
        probes[kind] = probes[kind]._replace(first_use_seconds=min(seconds, probes[kind].first_use_seconds))
    return Costs(plan, probes)


def _distance(one: Kind, other: Kind) -> tuple[bool, float, int]:
    ratio = max(one.chains, other.chains) / min(one.chains, other.chains)
    return (one.rungs == 1) != (other.rungs == 1), ratio, abs(one.rungs - other.rungs)


def _timed(work: Work, engine: "Engine") -> tuple[float, float]:
    """The seconds taken, and the share of the task done."""
    start = time.perf_counter()
    outcome = work(engine)
    return time.perf_counter() - start, outcome.progress if isinstance(outcome, Checkpoint) else 1.0


def _first_use_seconds(glance: Work, engine: "Engine") -> float:
    return max(_timed(glance, engine)[0] - _timed(glance, engine)[0], 0)


def _probe(glance: Work, stretch: Work, engine: "Engine") -> Probe:
    first_use = _first_use_seconds(glance, engine)
    seconds, progress = _timed(stretch, engine)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Probe(seconds / progress, first_use, peak)


def _reload_seconds(glance: Work, engine: "Engine") -> float:
    import jax

    jax.clear_caches()
    return _first_use_seconds(glance, engine)
