"""The measurements that `ububu doctor` makes on each worker."""

import platform
import time
from collections.abc import Callable, Sequence
from importlib.metadata import PackageNotFoundError, version
from typing import Any, NamedTuple

import jax
import numpy as np

from ububu_dist.base.devices import Device
from ububu_dist.base.streams import Stream, chain_keys
from ububu_dist.cli.checkup.kernels import kernel_results, regression_engine, trial_settings
from ububu_dist.ububu.kernels.loops import Loop
from ububu_dist.ububu.kernels.schedule import Action, Events, Schedule
from ububu_dist.ububu.multilevel.levels import Term
from ububu_dist.ububu.multilevel.plan import Task
from ububu_dist.ububu.multilevel.sizing import Sizing
from ububu_dist.ububu.worker.batch import Batch
from ububu_dist.ububu.worker.engine import Engine
from ububu_dist.ububu.worker.tasks import TaskPart, Work

_PACKAGES = ("jax", "jaxlib", "numpy", "ray")
_GPU_SIDE, _CPU_SIDE = 4096, 1024  # the side of a square matrix whose product takes several milliseconds
_DIGITS = (1797, 65, 10)  # the rows, columns and classes of the timed model, as in the digits job
_STEP_OPERATIONS = 7e6  # in one step of one chain of the timed model
_STEP_SECONDS = 0.003  # a batch is narrowed until a step takes about this long, so a slow worker ends soon
_STEPS, _BATCHES, _TURNS = 160, 2, 3


class Examination(NamedTuple):
    platform: str
    device: Device
    versions: dict[str, str]
    kernels: dict[str, np.ndarray]
    product_error: float  # the relative error of a float32 matrix product
    rate: float  # float32 operations a second
    busy: float  # the time of a task's steps alone, without the host's work, as a fraction of the whole
    slowdown: float | None  # on a GPU, the measured time of a step divided by the forecast time


def versions() -> dict[str, str]:
    found = {"python": ".".join(platform.python_version_tuple()[:2])}
    for package in _PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "none"
    return found


def examine(worker: Engine) -> Examination:
    kernels = dict(kernel_results(worker.device))
    engine = regression_engine(worker.device, *_DIGITS)
    error, rate = _products(engine)
    return Examination(
        worker.platform, worker.device, versions(), kernels, error, rate, *_task_pace(engine, rate)
    )


def _products(engine: Engine) -> tuple[float, float]:
    side = _CPU_SIDE if engine.platform == "cpu" else _GPU_SIDE
    matrix = np.random.default_rng(0).standard_normal((side, side), np.float32)
    with engine.computing("float32"):
        resident, square = jax.device_put(matrix), engine.programs.jit(lambda each: each @ each)
        (seconds,) = _least_seconds([lambda: square(resident).block_until_ready()])
        found = np.asarray(square(resident))[0]
    exact = matrix[0].astype(np.float64) @ matrix
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact)), 2 * side**3 / seconds


class _OneCall(Batch):
    def loops(self, events: Events) -> Sequence[Loop | None]:
        return [Loop((Action.KICK,), len(events.action))] if self.engine.device.is_gpu else [None]


def _task_pace(engine: Engine, rate: float) -> tuple[float, float | None]:
    """`busy` and `slowdown`, from timing a whole level-0 task and then only its steps, in one call."""
    settings = trial_settings("exact", samples=_STEPS, burn_in=0)
    affordable = 1 << int(np.log2(max(rate * _STEP_SECONDS / _STEP_OPERATIONS, 1)))
    planned = Sizing(affordable, _STEP_OPERATIONS / rate)
    engine.limit_width(affordable)
    sizing, schedule = engine.sizing(planned, settings), Schedule(settings, 0, 1)
    chains = _BATCHES * sizing.batch
    part = TaskPart(Task(0, Term("0", 0, 1, chains), 1, range(chains)), np.ones((1, 1)), None)
    keys = chain_keys(0, Stream.CHAINS, 0, 0, np.arange(sizing.batch))
    waiting = [_OneCall(engine, schedule, planned, keys) for _ in range(_TURNS + 1)]

    def steps_alone() -> Any:
        batch = waiting.pop()
        batch.chunk = schedule.end
        batch.run_to(schedule.end)
        return batch.mishaps  # waits for the device

    whole, alone = _least_seconds([lambda: Work((part,), settings, 0, planned, np.inf)(engine), steps_alone])
    slowdown = whole / (_STEPS * sizing.seconds(chains)) if engine.device.is_gpu else None
    return min(_BATCHES * alone / whole, 1.0), slowdown


def _least_seconds(calls: list[Callable[[], Any]]) -> list[float]:
    """The shortest time of each call over several rounds. The first round compiles, and is ignored."""
    times = np.zeros((_TURNS + 1, len(calls)))
    for turn, at in np.ndindex(times.shape):
        began = time.perf_counter()
        calls[at]()
        times[turn, at] = time.perf_counter() - began
    return times[1:].min(axis=0).tolist()
