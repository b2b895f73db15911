"""UBUBU beside NumPyro and BlackJAX, each in its own process on the same two cores and dtype.

    python -m benchmarks.peers                               everything
    python -m benchmarks.peers digits --samplers nuts mclmc  some cells
    python -m benchmarks.peers --print                       only the tables

Finished cells are kept in RUNS as JSON and not run again, unless with --again. Peers take the whitening
and dtype of our run, so that comes first. No process finds a compilation cache. `cv` gives our control
variates to the best peer that can take them, by default on digits alone, as is `ububu-approx`.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.harness import ROOT
from benchmarks.peer.calibration import calibrate
from benchmarks.peer.figures import figures
from benchmarks.peer.problems import PROBLEMS, job_file
from benchmarks.peer.samplers import CORES
from benchmarks.peer.tables import TITLES, WITH_GRADIENTS, Cell, best, print_calibration, print_problems
from ububu_dist.comparison.efficiency import Units
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.outcome import load_result

_SAMPLERS = (*TITLES, "cv")
_ON_DIGITS_ALONE = ("ububu-approx", "cv")


def python(*arguments: object) -> str:
    command = [sys.executable, "-m", *map(str, arguments)]
    environment = os.environ | {"UBUBU_CACHE": "off"}
    return subprocess.run(
        command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True, check=True
    ).stdout


def run_ours(problem: str, sampler: str, options: argparse.Namespace) -> Cell:
    out, default = options.runs / f"{problem}.{sampler}", options.runs / f"{problem}.ububu"
    keys = {"gradients": "approx"} if sampler == "ububu-approx" else {}
    if sampler != "ububu":
        keys |= {"control_variates": "false", "dtype": RunDirectory.open(default).plan.settings.dtype}
    changes = [f"estimator.{key}={value}" for key, value in keys.items()] + options.set
    job = job_file(problem, options.runs)
    shutil.rmtree(out, ignore_errors=True)  # a resumed run's time would mean nothing
    flags = ["--workers", CORES, "--set=estimator.quantiles=[]"]  # the peers, too, give only moments
    began = time.monotonic()
    python("ububu_dist", "run", job, "--out", out, *flags, *(f"--set={change}" for change in changes))
    total = time.monotonic() - began
    units, sampling = Units.of_run(RunDirectory.open(out)), load_result(out).seconds.sampling
    return figures(units, units.gradients.sum(), sampling, total, RunDirectory.open(default))


def run_cell(problem: str, sampler: str, options: argparse.Namespace) -> Cell:
    if sampler.startswith("ububu"):
        return run_ours(problem, sampler, options)
    ours = options.runs / f"{problem}.ububu"
    seconds = options.seconds or PROBLEMS[problem].seconds
    printed = python("benchmarks.peer.cell", sampler, problem, ours, seconds, time.time())
    return json.loads(printed.splitlines()[-1])


def finished(problem: str, runs: Path) -> dict[str, Cell]:
    names = [*TITLES, *(f"{peer}+cv" for peer in WITH_GRADIENTS)]
    files = {name: runs / f"{problem}.{name}.json" for name in names}
    return {name: json.loads(file.read_text()) for name, file in files.items() if file.exists()}


def run_problem(problem: str, options: argparse.Namespace) -> list[str]:
    """Gives the cells that failed."""
    wanted = options.samplers or [
        name for name in _SAMPLERS if problem == "digits" or name not in _ON_DIGITS_ALONE
    ]
    failed = []
    for choice in _SAMPLERS:
        cells = finished(problem, options.runs)
        peer = best(cells, WITH_GRADIENTS, "sampling")
        sampler = (peer and f"{peer}+cv") if choice == "cv" else choice
        needed = choice == "ububu" and choice not in cells
        if not sampler or not (needed or (choice in wanted and (options.again or sampler not in cells))):
            continue
        print(f"== {problem}, {sampler}", file=sys.stderr, flush=True)
        file = options.runs / f"{problem}.{sampler}.json"
        file.unlink(missing_ok=True)
        try:
            file.write_text(json.dumps(run_cell(problem, sampler, options)))
        except subprocess.CalledProcessError:
            failed.append(file.stem)
            if choice == "ububu":
                break
    return failed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parts = [*PROBLEMS, "calibration"]
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=", ".join(parts))
    parser.add_argument("--samplers", nargs="+", choices=_SAMPLERS)
    parser.add_argument("--seconds", type=float, help="of sampling, for each peer")
    parser.add_argument("--seeds", type=int, default=20, help="for the calibration")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="for our runs")
    parser.add_argument("--runs", type=lambda text: Path(text).resolve(), default=ROOT / "runs" / "peers")
    parser.add_argument("--again", action="store_true")
    parser.add_argument("--print", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.problems) - set(parts):
        parser.error(f"no problem is called {', '.join(unknown)}. Choose from {', '.join(parts)}")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CORES])
    options.runs.mkdir(parents=True, exist_ok=True)
    calibration, failed = options.runs / "calibration.json", []
    for problem in () if options.print else options.problems or parts:
        if problem in PROBLEMS:
            failed += run_problem(problem, options)
        elif options.again or not calibration.exists():
            calibration.write_text(json.dumps(calibrate(options.seeds, CORES)))
    print_problems({problem: finished(problem, options.runs) for problem in PROBLEMS})
    if calibration.exists():
        print_calibration(json.loads(calibration.read_text()))
    if failed:
        sys.exit(f"These cells failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
