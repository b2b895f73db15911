"""Our defaults beside Stan's NUTS and nutpie, each in its own process on the same two cores, with no cache.

    python -m benchmarks.suite --data DIR                 every posterior; DIR has each NAME.json below it
    python -m benchmarks.suite radon --data DIR --again ours

Finished cells are kept in RUNS as JSON, and are not run again unless --again names their sampler.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.suite.peer import CORES
from benchmarks.suite.posteriors import FORMS, ROOT, Posterior
from benchmarks.suite.tables import Cell, Row, print_rows

_PEERS = ("stan", "nutpie")


def cell(options: argparse.Namespace, name: str, sampler: str, form: str) -> Cell:
    """The form is a peer's program, or our pool."""
    file = options.runs / f"{name}.{sampler}.{form}.json"
    if not file.exists() or sampler in options.again:
        print(f"== {file.stem}", file=sys.stderr, flush=True)
        module = ["benchmarks.suite.ours"] if sampler == "ours" else ["benchmarks.suite.peer", sampler]
        command = [sys.executable, "-m", *module, form, name, str(options.data), str(time.time())]
        environment = os.environ | {"UBUBU_CACHE": "off"}
        done = subprocess.run(
            command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True, check=True
        )
        file.write_text(done.stdout.splitlines()[-1])
    return json.loads(file.read_text())


def row(options: argparse.Namespace, posterior: Posterior) -> Row:
    """Where there is no reference, Stan's draws serve as one."""
    name = posterior.name
    ours = cell(options, name, "ours", options.pool)
    peers = [[cell(options, name, sampler, form) for form in FORMS[name]] for sampler in _PEERS]
    return Row(name, posterior.reference or peers[0][0]["summary"], ours, peers)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("posteriors", nargs="*", metavar="POSTERIOR", help=", ".join(FORMS))
    parser.add_argument("--data", type=lambda text: Path(text).resolve(), default=ROOT / "jobs" / "data")
    parser.add_argument("--runs", type=lambda text: Path(text).resolve(), default=ROOT / "runs" / "suite")
    parser.add_argument("--pool", choices=("inline", "ray"), default="inline", help="for our runs")
    parser.add_argument("--again", nargs="+", default=[], choices=("ours", *_PEERS))
    options = parser.parse_args()
    if unknown := set(options.posteriors) - set(FORMS):
        parser.error(f"no posterior is called {', '.join(unknown)}. Choose from {', '.join(FORMS)}")
    posteriors = [Posterior.load(name, options.data) for name in options.posteriors or FORMS]
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CORES])
    options.runs.mkdir(parents=True, exist_ok=True)
    print_rows([row(options, posterior) for posterior in posteriors])


if __name__ == "__main__":
    main()
