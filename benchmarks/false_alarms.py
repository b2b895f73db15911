"""How often does a default run warn about a posterior that it gets right?

python -m benchmarks.false_alarms DATA --seeds 40
"""

import argparse
from collections import Counter
from pathlib import Path

import ububu_dist as ub
from benchmarks import posteriordb
from benchmarks.coverage import Repeater
from benchmarks.markdown import print_table
from ububu_dist.catalog import build_model
from ububu_dist.job.file import load_job

NAMES = ("digits", "kidiq", "eight_schools")


def model_named(name: str, data: Path) -> ub.Model:
    if name != "digits":
        return posteriordb.load(data, name)[0]
    spec = load_job(Path(__file__).parents[1] / "jobs" / "digits.toml").model
    assert spec is not None
    return build_model(spec)


def row(name: str, data: Path, seeds: range) -> list[str]:
    warned = [result.warnings for result in map(Repeater(model_named(name, data)).run, seeds)]
    codes = Counter(notice.code for notices in warned for notice in notices)
    return [name, str(sum(map(bool, warned))), ", ".join(f"{code}: {n}" for code, n in codes.items())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data sets")
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", choices=NAMES)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    rows = (row(name, arguments.data, seeds) for name in ([arguments.only] if arguments.only else NAMES))
    print_table(f"Over {len(seeds)} seeds", ["Posterior", "Runs with a warning", "Warnings"], rows)


if __name__ == "__main__":
    main()
