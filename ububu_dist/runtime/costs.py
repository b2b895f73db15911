"""The time that a plan's work takes: measured by short runs on the workers, or modelled from counts."""

import resource
import sys
import time
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from ububu_dist.job.options import Settings
from ububu_dist.runtime.ordering import Bundle
from ububu_dist.runtime.pool import Workers
from ububu_dist.ububu.multilevel.levels import Term
from ububu_dist.ububu.multilevel.plan import Plan, Task
from ububu_dist.ububu.multilevel.records import Checkpoint
from ububu_dist.ububu.multilevel.sizing import Sizing

if TYPE_CHECKING:
    from ububu_dist.ububu.worker.engine import Engine

Work = Callable[["Engine"], Any]

_PROBE_SECONDS = 1.0
_COMPILED_SECONDS = 0.3
_REHEARSED_STEPS = 35  # at the finest level: enough to compile a whole loop, and the single steps after it
GPU_COMPILE_SECONDS = 5.0  # to compile and autotune the loops for one batch shape, as typical on an H100
_GPU_BATCH_SECONDS = 0.005  # to start a batch and compute its moments, with the host's part of that work


class Kind(NamedTuple):
    """What determines a bundle's cost: its first level, its number of levels and its number of chains."""

    level: int
    rungs: int
    chains: int

    @classmethod
    def of(cls, bundle: Bundle) -> "Kind":
        return cls(bundle.tasks[0].term.level, bundle.tasks[0].rungs, bundle.chains)


class Costs(Protocol):
    peak_bytes: int  # the most memory that one worker uses

    def seconds(self, kind: Kind) -> float:
        """The time that one worker takes for a bundle of this kind, without compilation."""

    def first_use(self, kind: Kind) -> tuple[Hashable, float]:
        """A key for the compiled code that this kind uses, and the extra seconds of a worker's first use."""


class Probe(NamedTuple):
    seconds: float  # for the whole work
    first_use_seconds: float  # mostly to compile
    peak_bytes: int  # of the worker's process


class Measured:
    def __init__(self, settings: Settings, probes: dict[Kind, Probe]) -> None:
        self._settings, self._probes = settings, probes
        self.peak_bytes = max(probe.peak_bytes for probe in probes.values())

    def seconds(self, kind: Kind) -> float:
        """A kind that was not measured is scaled, by its steps, from the most similar one that was."""
        if kind in self._probes:
            return self._probes[kind].seconds
        like = min(self._probes, key=lambda known: _distance(known, kind))
        return self._probes[like].seconds * self._steps(kind) / self._steps(like)

    def first_use(self, kind: Kind) -> tuple[Hashable, float]:
        """Kinds with equally many levels share compiled code, so only one of their probes compiled it."""
        nearest = min((known.rungs for known in self._probes), key=lambda rungs: abs(rungs - kind.rungs))
        alike = (probe for known, probe in self._probes.items() if known.rungs == nearest)
        return kind.rungs, max(probe.first_use_seconds for probe in alike)

    def _steps(self, kind: Kind) -> int:
        return kind.chains * self._settings.steps(kind.level, kind.rungs)


class Modelled:
    def __init__(self, settings: Settings, sizing: Sizing, peak_bytes: int, closed_form: bool) -> None:
        """`closed_form` is true if level 0 is computed exactly, and so needs no chains."""
        self._settings, self._sizing, self._closed_form = settings, sizing, closed_form
        self.peak_bytes = peak_bytes

    def seconds(self, kind: Kind) -> float:
        if kind.rungs == 1 and self._closed_form:
            return 0.0
        stepping = self._settings.steps(kind.level, kind.rungs) * self._sizing.seconds(kind.chains)
        return stepping + _GPU_BATCH_SECONDS * -(-kind.chains // self._sizing.batch)

    def first_use(self, kind: Kind) -> tuple[Hashable, float]:
        return self._sizing.shape(kind.rungs, kind.chains), GPU_COMPILE_SECONDS


def measure(plan: Plan, kinds: Iterable[Kind], pool: Workers) -> Measured:
    """Time each kind of work by running about a second of it on the pool."""
    glances = {kind: _glance(plan, kind) for kind in kinds}
    works = [
        partial(_probe, glance, _example(plan, kind, _PROBE_SECONDS)) for kind, glance in glances.items()
    ]
    probes = dict(zip(glances, pool.map(works), strict=True))
    # The probes have filled the compilation cache, so the run that follows pays less than they did.
    compiled = [kind for kind, probe in probes.items() if probe.first_use_seconds > _COMPILED_SECONDS]
    reloads = pool.map([partial(_reload_seconds, glances[kind]) for kind in compiled])
    for kind, reload in zip(compiled, reloads, strict=True):
        probes[kind] = probes[kind]._replace(first_use_seconds=min(reload, probes[kind].first_use_seconds))
    return Measured(plan.settings, probes)


def time_on_many(plan: Plan, kind: Kind, pool: Workers, workers: int, seconds: float) -> float:
    """The mean seconds of one kind of work when `workers` run it at once, perhaps on a shared machine."""
    work = partial(_warm_seconds, _glance(plan, kind), _example(plan, kind, seconds))
    return float(np.mean(pool.map([work] * workers)))


def _glance(plan: Plan, kind: Kind) -> Work:
    """A very short run of this kind of work, which compiles everything that a full run needs."""
    settings = plan.settings
    samples = max(_REHEARSED_STEPS >> (kind.rungs - 1), settings.thinning or 1, settings.keep_draws)
    short = replace(
        plan,
        tails=plan.tails[:0],
        tasks=(),
        settings=settings.changed(samples=samples, burn_in=0, burn_in_per_level=1),
    )
    start = _example(plan, kind, 0)

    def glance(engine: "Engine") -> Any:
        # A GPU's shapes depend on neither level nor length, and some code runs only at a batch's end.
        if engine.device.is_gpu:
            chains = min(kind.chains, engine.sizing(short.sizing, settings).batch)
            _example(short, Kind(0, kind.rungs, chains), np.inf)(engine)
        return start(engine)

    return glance


def _example(plan: Plan, kind: Kind, seconds: float) -> Work:
    """Work for timing. It has its own seed, so that choices based on its timing cannot bias the run."""
    from ububu_dist.ububu.worker import tasks

    task = Task(0, Term("example", kind.level, kind.rungs, kind.chains), kind.rungs, range(kind.chains))
    part = tasks.TaskPart(task, np.ones((1, kind.rungs)), None)
    return tasks.Work((part,), plan.settings, plan.seed ^ 1, plan.sizing, seconds)


def _distance(one: Kind, other: Kind) -> tuple[bool, float, int]:
    ratio = max(one.chains, other.chains) / min(one.chains, other.chains)
    return (one.rungs == 1) != (other.rungs == 1), ratio, abs(one.rungs - other.rungs)


def _timed(work: Work, engine: "Engine") -> tuple[float, float]:
    """The seconds taken, and the share of the work done."""
    start = time.perf_counter()
    (outcome,) = work(engine)
    return time.perf_counter() - start, outcome.progress if isinstance(outcome, Checkpoint) else 1.0


def _first_use_seconds(glance: Work, engine: "Engine") -> float:
    return max(_timed(glance, engine)[0] - _timed(glance, engine)[0], 0)


def _warm_seconds(glance: Work, stretch: Work, engine: "Engine") -> float:
    glance(engine)
    seconds, progress = _timed(stretch, engine)
    return seconds / progress


def _probe(glance: Work, stretch: Work, engine: "Engine") -> Probe:
    first_use = _first_use_seconds(glance, engine)
    seconds, progress = _timed(stretch, engine)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Probe(seconds / progress, first_use, peak)


def _reload_seconds(glance: Work, engine: "Engine") -> float:
    import jax

    jax.clear_caches()
    return _first_use_seconds(glance, engine)
