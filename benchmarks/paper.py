"""The paper's experiments: run some rows, then print the tables of all that are finished.

    python -m benchmarks.paper                      only print
    python -m benchmarks.paper gaussian logistic    names, or their first words; `all` for every row
    python -m benchmarks.paper mnist-exact=16x8     with N = 16 chains and R = 8 replicates; also 16x or x8

Each row is one `ububu run` into RUNS/ROW, so the same command resumes it and a greater R extends it.
Another N needs a new directory. MNIST is read from DATA/mnist, and the games from DATA/soccer.
"""

import argparse
import json
import re
import sys
from pathlib import Path

from benchmarks.experiments.measure import measure
from benchmarks.experiments.rows import ROWS, Row
from benchmarks.experiments.tables import plot_dimension, print_tables
from benchmarks.harness import ROOT
from ububu_dist.runtime.environment import configure_command


def select(request: str) -> list[Row]:
    match = re.fullmatch(r"([\w-]+)(?:=(\d*)x(\d*))?", request)
    if not match or not (
        rows := [r for r in ROWS if match[1] == "all" or f"{r.name}-".startswith(f"{match[1]}-")]
    ):
        raise argparse.ArgumentTypeError(f"{request} names none of: {', '.join(row.name for row in ROWS)}")
    sizes = {key: int(text) for key, text in (("chains", match[2]), ("replicates", match[3])) if text}
    return [row._replace(**sizes) for row in rows]  # type: ignore[arg-type]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", type=select, metavar="ROW[=NxR]")
    parser.add_argument("--data", type=Path, default=ROOT / "jobs" / "data")
    parser.add_argument("--runs", type=Path, default=ROOT / "runs" / "paper")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="for each row run")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--inline", action="store_true")
    options = parser.parse_args()
    options.runs.mkdir(parents=True, exist_ok=True)
    configure_command(options.inline)
    failed = []
    for row in (row for selection in options.rows for row in selection):
        print(f"== {row.name}", file=sys.stderr, flush=True)
        if not measure(row, options.runs, options.data, options.set, options.workers, options.inline):
            failed.append(row.name)
    files = [(row, options.runs / f"{row.name}.json") for row in ROWS]
    finished = [(row, json.loads(file.read_text())) for row, file in files if file.exists()]
    print_tables(finished)
    plot_dimension(finished, options.runs / "dimension.png")
    if failed:
        sys.exit(f"These rows failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
