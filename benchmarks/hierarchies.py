"""A centred hierarchy as its groups grow tenfold, with no compilation cache.

python -m benchmarks.hierarchies
"""

import multiprocessing
import os
import tempfile
import threading
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np
import psutil

import ububu_dist as ub
from benchmarks import normal_hierarchy
from benchmarks.markdown import print_table
from ububu_dist.store.directory import RunDirectory

_GROUPS = (1000, 10_000)


def apart(function: Any, *arguments: Any) -> Any:
    """In a new process, which shares neither compiled code nor memory with the last."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def on_a_worker(groups: int) -> list[Any]:
    """Seconds per step and peak bytes of one Ray worker, and the largest error in standard errors."""
    data, peak = normal_hierarchy.simulate(groups, 1.0), [0]
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.2):
            for child in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    peak[0] = max(peak[0], child.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    with tempfile.TemporaryDirectory() as out:
        result = ub.estimate(
            normal_hierarchy.in_numpyro(*data),
            out,
            workers=1,
            replicates=4,
            precondition="transport",
            quantiles=[],
        )
        done.set()
        plan, records = result.plan, RunDirectory.open(out).results().records()
    # Level 0 alone, whose ladder the pilot has compiled already.
    tasks = [(plan.tasks[record.task], record) for record in records if plan.tasks[record.task].rungs == 1]
    step = np.median([(record.end - record.start) / plan.steps(task) for task, record in tasks])
    truth = normal_hierarchy.exact(*data)
    errors = [(result.mean[name] - truth[name][0]) / result.mcse[name] for name in ("mu", "tau")]
    errors += [(result.sd[name] - truth[name][1]) / result.sd_mcse[name] for name in ("mu", "tau")]
    warnings = ", ".join(notice.code for notice in result.warnings) or "none"
    return [step, peak[0], np.abs(errors).max(), result.estimates.worst_ess, warnings, result.seconds.total]


def main() -> None:
    os.environ["UBUBU_CACHE"] = "off"
    found = [apart(on_a_worker, count) for count in _GROUPS]
    print_table(
        f"Ten times the groups take {found[1][0] / found[0][0]:.1f} times as long a step",
        ["Groups", "Step", "Worker's peak memory", "Largest z", "Worst ESS", "Warnings", "Seconds"],
        (
            [
                f"{count:,}",
                f"{step * 1e6:,.0f} µs",
                f"{peak / 1e6:,.0f} MB",
                f"{z:.1f}",
                f"{ess:,.0f}",
                warned,
                f"{total:.0f}",
            ]
            for count, (step, peak, z, ess, warned, total) in zip(_GROUPS, found, strict=True)
        ),
    )


if __name__ == "__main__":
    main()
