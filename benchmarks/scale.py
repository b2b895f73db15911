"""How the driver and the workers scale. Run it on an idle machine.

    python -m benchmarks.scale [chains] [rate] [workers] [--size 1.0]

chains   10^5 and 10^6 chains of a small Gaussian: the driver's memory, the time, and `ububu status`
rate     tasks per second through the real scheduler, pool and store, when tasks take no time
workers  digits inline on one core and on 1 and 2 workers, against the forecast of `ububu plan`
"""

import argparse
import math
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import ROOT, Command, result_files
from benchmarks.markdown import print_table
from ububu_dist.base.layout import Block
from ububu_dist.job.options import Resources, Settings
from ububu_dist.report.progress import Progress
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.launch import Where, open_pool
from ububu_dist.runtime.pool import Order
from ububu_dist.runtime.scheduler import Scheduler
from ububu_dist.runtime.signals import Interrupts
from ububu_dist.store.checkpoints import Checkpoints
from ububu_dist.store.folder import Folder
from ububu_dist.store.results import Results
from ububu_dist.ububu.multilevel.moments import FIELDS
from ububu_dist.ububu.multilevel.plan import Plan, Task
from ububu_dist.ububu.multilevel.records import Readout, TaskResult
from ububu_dist.ububu.multilevel.sizing import Sizing

_GAUSSIAN = """\
[model]
kind = "gaussian"
dimension = 10
condition_number = 4
[estimator]
quantiles = []
chains = {chains}
replicates = {replicates}
samples = 100
"""
_USUAL_TASK_SECONDS = 1.5

Rows = Iterator[list[object]]  # the header first


def chains(folder: Path, size: float) -> Rows:
    yield ["N", "R", "Tasks", "Files", "Driver's peak MB", "Sampling s", "Whole process s", "`status` s"]
    shapes = [(1000, 100), (10000, 100), (1000, 1000), (50, 20000)]
    for per_replicate, replicates in ((n, max(round(r * size), 2)) for n, r in shapes):
        job, out = folder / "gaussian.toml", folder / f"gaussian-{per_replicate}-{replicates}"
        job.write_text(_GAUSSIAN.format(chains=per_replicate, replicates=replicates))
        start = time.monotonic()
        driver = Command("run", job, "--out", out, "--json")
        peak = driver.peak_memory()
        document, ended = driver.document(), time.monotonic()
        Command("status", out, "--json").document()
        seconds = (document["seconds"]["sampling"], ended - start, time.monotonic() - ended)
        counts = (
            per_replicate,
            replicates,
            document["tasks"]["total"],
            len(result_files(out)),
            peak // 10**6,
        )
        yield [*counts, *(f"{value:.1f}" for value in seconds)]


def _at_once(task: Task, outputs: int, _engine: Any) -> list[TaskResult]:
    replicates, sizes = np.unique(np.asarray(task.chains) // task.term.copies, return_counts=True)
    moments = np.random.default_rng(task.id).random((len(sizes), len(FIELDS), outputs))
    return [TaskResult(task.id, replicates, sizes, moments, 0.0)]


class _InstantScheduler(Scheduler):
    outputs = 0

    def _order(self, checkpoints: dict[int, Any], long: bool) -> Order:
        order = super()._order(checkpoints, False)
        return order._replace(work=partial(_at_once, self._plan.tasks[order.key], self.outputs))


def rate(folder: Path, size: float) -> Rows:
    settings = Settings(
        gradients="exact", chains=1024, replicates=2, samples=100, burn_in=10, burn_in_per_level=10,
        step_size=1, friction=1, level_fraction=1 / 16, level_decay=4, richardson=1 / 4,
        precondition="none", control_variates=False, dtype="float64",
    )  # fmt: skip
    yield ["Outputs", "Tasks", "Tasks/s", "Driver's CPU ms per task", "Workers fed, at 1.5 s per task"]
    with open_pool(Where(), Resources(workers=2), print) as pool:
        while pool.size < min(2, os.cpu_count() or 1):
            pool.map([id])
        for outputs, replicates in ((10, 400), (650, 400), (100_000, 8)):
            scaled = settings.changed(replicates=max(round(replicates * size), 2))
            plan = Plan.draw(scaled, 0, Sizing(batch=64, step_seconds=1.0))
            store = Folder(folder / f"rate-{outputs}")
            scheduler = _InstantScheduler(
                plan, Results(store, plan, outputs), Checkpoints(store), lambda: None
            )
            scheduler.outputs = outputs
            readout = Readout.plain(np.zeros(outputs))
            progress = Progress(Voice(logs=True), plan, readout, (Block("x", (outputs,)),), ())
            start, cpu, tasks = time.monotonic(), time.process_time(), len(plan.tasks)
            scheduler.run(pool, progress, Interrupts())
            per_second, cpu = tasks / (time.monotonic() - start), time.process_time() - cpu
            fed = per_second * _USUAL_TASK_SECONDS
            yield [outputs, tasks, f"{per_second:.0f}", f"{1000 * cpu / tasks:.2f}", f"{fed:.0f}"]


def workers(folder: Path, size: float) -> Rows:
    job = ROOT / "jobs" / "digits.toml"
    moments = ("--set", "estimator.quantiles=[]")
    default = Command("plan", job, *moments, "--workers", 1, "--json").document()
    replicates = default["settings"]["replicates"] * 160 * size / default["seconds"]["sampling"]
    sized = (*moments, "--set", f"estimator.chains={default['settings']['chains']}")
    sized += ("--set", f"estimator.replicates={max(math.ceil(replicates), 2)}")
    one_core = ("taskset", "-c", str(min(os.sched_getaffinity(0))))
    yield ["Pool", "Forecast s", "Sampling s", "Forecast's error", "Speed against inline"]
    inline = None
    for pool, prefix in ((("--inline",), one_core), (("--workers", "1"), ()), (("--workers", "2"), ())):
        out = folder / "".join(pool)
        forecast, measured = (
            Command(*command, *sized, *pool, "--json", prefix=prefix).document()["seconds"]["sampling"]
            for command in (("plan", job), ("run", job, "--out", out))
        )
        inline = inline or measured
        error = f"{forecast / measured - 1:+.0%}"
        yield [" ".join(pool), f"{forecast:.1f}", f"{measured:.1f}", error, f"{inline / measured:.2f}"]


def main() -> None:
    studies: dict[str, Callable[[Path, float], Rows]] = {"chains": chains, "rate": rate, "workers": workers}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help="default: all three")
    parser.add_argument("--size", type=float, default=1.0, help="scale every study's work by this")
    options = parser.parse_args()
    if unknown := set(options.studies) - studies.keys():
        parser.error(f"unknown study: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as folder:
        for name in options.studies or studies:
            header, *rows = ([str(cell) for cell in row] for row in studies[name](Path(folder), options.size))
            print_table(name, header, rows)


if __name__ == "__main__":
    main()
