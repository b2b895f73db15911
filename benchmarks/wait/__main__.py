"""The wait for a worst ESS of 1,000 and of 10⁶, beside Stan and nutpie, on a folder of Stan programs.

    python -m benchmarks.wait FOLDER rows.jsonl
    python -m benchmarks.wait.report rows.jsonl

Each NAME.stan has its data in NAME.json. A row is appended as it ends, and the same command resumes.
"""

import argparse
import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import SimpleQueue

from benchmarks.wait import cells, report


def measure(program: Path, cores: list[int], given: argparse.Namespace) -> report.Row:
    row = {
        peer: cells.run(peer, program, cores, given.limit, program.stem in given.brief)
        for peer in cells.PEERS
    }
    row["default"] = cells.run("default", program, cores, given.limit)
    lost = report.loss(row, "default")
    row["precise"] = {"failed": lost} if lost else cells.run("precise", program, cores, given.precise_limit)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("rows", type=Path)
    parser.add_argument("--cores", type=int, default=1, help="for each row; rows share out the machine")
    parser.add_argument("--limit", type=float, default=300, help="seconds for a default run of any sampler")
    parser.add_argument("--precise-limit", type=float, default=300, help="seconds for ours to 10⁶")
    parser.add_argument("--brief", nargs="*", default=(), help="rows whose peers are known to pass the limit")
    given = parser.parse_args()

    every, lanes = sorted(os.sched_getaffinity(0)), SimpleQueue[list[int]]()
    for first in range(0, len(every) - given.cores + 1, given.cores):
        lanes.put(every[first : first + given.cores])
    done = report.read(given.rows) if given.rows.exists() else {}

    def add(program: Path) -> None:
        row = measure(program, cores := lanes.get(), given)
        with given.rows.open("a") as file:
            file.write(json.dumps({program.stem: row}) + "\n")
        print(*report.line(program.stem, row), sep=" | ", flush=True)
        lanes.put(cores)

    with ThreadPoolExecutor(lanes.qsize()) as pool:
        list(pool.map(add, [each for each in sorted(given.folder.glob("*.stan")) if each.stem not in done]))


if __name__ == "__main__":
    main()
