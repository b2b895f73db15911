"""Time and memory when N, K or the rows grow tenfold. Logistic regression, inline on one core.

python -m benchmarks.tenfold
"""

import os
import tempfile
from pathlib import Path

from benchmarks.harness import Command
from benchmarks.markdown import print_table
from benchmarks.synthetic import logistic_job

_FEATURES = 10
_USUAL = {"chains": 64, "samples": 150, "rows": 10_000}
_FIXED = {
    "replicates": 8,
    "step_size": 1.0,
    "burn_in": 5,
    "burn_in_per_level": 4,
    "level_fraction": 0.125,
    "quantiles": [],
    "control_variates": "false",  # or the pilot would fit dearer ones at some sizes and not at others
}


def measure(out: Path, rows: int, **keys: int) -> tuple[float, float]:
    """Seconds of sampling, and the peak resident megabytes."""
    options = [f"--set=estimator.{key}={value}" for key, value in (_FIXED | keys).items()]
    one_core = ("taskset", "-c", str(min(os.sched_getaffinity(0))))
    job = logistic_job(out.parent, rows, _FEATURES)
    cache = str(out.parent / "cache")
    driver = Command(
        "run", job, "--out", out, "--inline", "--json", *options, prefix=one_core, UBUBU_CACHE=cache
    )
    peak = driver.peak_memory()
    return driver.document()["seconds"]["sampling"], peak / 1e6


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        measure(Path(scratch, "compile"), **_USUAL)
        usual = measure(Path(scratch, "usual"), **_USUAL)
        grown = {
            key: measure(Path(scratch, key), **_USUAL | {key: 10 * size}) for key, size in _USUAL.items()
        }
    print_table(
        f"Against {_USUAL}: {usual[0]:.1f} s and {usual[1]:.0f} MB",
        ["Ten times the", "Sampling time", "Peak memory"],
        ([key, f"{time / usual[0]:.1f}×", f"{peak / usual[1]:.2f}×"] for key, (time, peak) in grown.items()),
    )


if __name__ == "__main__":
    main()
