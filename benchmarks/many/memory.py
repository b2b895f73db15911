"""The memory of the workers and the driver over a long batch, and how often its error bars cover."""

import os
import tempfile
import threading
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import ububu_dist as ub
from benchmarks.many.regressions import Rows, built, sizes
from benchmarks.markdown import print_table

_EARLY_FITS, _MOST_GROWTH = 50, 1.5
_COVERAGE = (0.93, 0.97)


def _logged(log: Path, *arguments: Any) -> ub.Model:
    with log.open("a") as stream:
        print(os.getpid(), psutil.Process().memory_info().rss / 1e6, file=stream)
    return built(*arguments)


def study(groups: int = 2000) -> bool:
    """One worker does every fit."""
    driver, ended = list[tuple[int, float]](), threading.Event()
    with tempfile.TemporaryDirectory() as folder:
        (log := Path(folder, "memory")).touch()

        def watch() -> None:
            while not ended.wait(1):
                driver.append((log.read_text().count("\n"), psutil.Process().memory_info().rss / 1e6))

        threading.Thread(target=watch, daemon=True).start()
        models = {at: partial(_logged, log, "numpyro", count, at) for at, count in enumerate(sizes(groups))}
        try:
            fits = ub.estimate_many(models, Path(folder, "fits"), address="local", workers=1)
        finally:
            ended.set()
        processes, worker = np.loadtxt(log).T
        files = list(Path(folder, "fits", "fits").iterdir())
        print(f"{len(files)} files hold {sum(file.stat().st_size for file in files) / 1e6:.0f} MB.")
    own = [memory for done, memory in driver if done >= _EARLY_FITS]
    memories = {"Worker": (worker[_EARLY_FITS], worker.max()), "Driver": (own[0], max(own))}
    print_table(
        f"Memory over {groups:,} fits, with {len(set(processes))} worker process",
        ["", f"After {_EARLY_FITS} fits, MB", "Most, MB", "Ratio"],
        (
            [name, f"{early:.0f}", f"{most:.0f}", f"{most / early:.2f}"]
            for name, (early, most) in memories.items()
        ),
    )
    counts = np.array(sizes(groups))[list(fits)]
    errors = np.abs([Rows.drawn(count, at).errors(fits[at]) for at, count in zip(fits, counts, strict=True)])
    worst = np.array([result.estimates.worst_ess for result in fits.values()])
    warned = np.array([at in fits.warned for at in fits])
    bands = {
        "20 to 39": counts < 40,
        "40 to 199": (counts >= 40) & (counts < 200),
        "200 or more": counts >= 200,
    }
    print_table(
        "Coverage of 1.96 standard errors",
        ["Rows", "Fits", "Means", "Sds", "Largest error, unwarned", "Worst ESS under 1,000", "Warned"],
        (
            [
                name,
                f"{own.sum():,}",
                *(f"{np.mean(half < 1.96):.1%}" for half in np.hsplit(errors[own], 2)),
                f"{errors[own & ~warned].max():.1f}",
                f"{np.mean(worst[own] < 1000):.1%}",
                f"{warned[own].mean():.1%}",
            ]
            for name, own in bands.items()
        ),
    )
    covers = _COVERAGE[0] < np.mean(errors < 1.96) < _COVERAGE[1]
    return bool(
        covers and not fits.failures and all(most < _MOST_GROWTH * early for early, most in memories.values())
    )
