"""Seconds of set-up on kidiq, here and at another commit, each in a new process.

python -m benchmarks.set_up COMMIT --data DIR
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import ROOT
from benchmarks.markdown import print_table

# It runs in either checkout. Shifting the scores makes new data of the same shape.
_SCRIPT = """
import json, sys
import ububu_dist as ub
from benchmarks.posteriordb import kidiq

data = json.load(open(sys.argv[1]))["data"]
data["kid_score"] = [score + int(sys.argv[2]) for score in data["kid_score"]]
print(ub.estimate(kidiq(data), inline=sys.argv[3] == "inline").seconds.setup)
"""


def seconds(checkout: Path, data: Path, shift: int, pool: str, cache: str) -> float:
    command = [sys.executable, "-c", _SCRIPT, str(data / "posteriordb" / "kidiq.json"), str(shift), pool]
    environment = os.environ | {"UBUBU_CACHE": cache, "PYTHONPATH": str(checkout)}
    done = subprocess.run(command, cwd=checkout, env=environment, stdout=subprocess.PIPE, check=True)
    return float(done.stdout.splitlines()[-1])


def row(checkouts: list[Path], options: argparse.Namespace, pool: str, cached: bool) -> list[str]:
    """In turns, since the machine's speed drifts. A first turn fills any cache, and is left out."""
    with tempfile.TemporaryDirectory() as cache:
        turns = [
            [
                seconds(checkout, options.data, turn, pool, f"{cache}/{at}" if cached else "off")
                for at, checkout in enumerate(checkouts)
            ]
            for turn in range(cached + options.turns)
        ][cached:]
    here, there = map(statistics.median, zip(*turns, strict=True))
    ratio = statistics.median(ours / theirs for ours, theirs in turns)
    return [pool, "of other data" if cached else "none", f"{here:.1f}", f"{there:.1f}", f"{ratio:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--data", type=lambda text: Path(text).resolve(), required=True)
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as other:
        archive = subprocess.check_output(["git", "archive", options.commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", other], input=archive, check=True)
        checkouts = [ROOT, Path(other)]
        for checkout in checkouts:
            subprocess.run([sys.executable, "-m", "compileall", "-q", checkout / "ububu_dist"], check=True)
        rows = [
            row(checkouts, options, pool, cached) for pool in ("inline", "ray") for cached in (False, True)
        ]
    print_table("Seconds of set-up, in the median", ["Pool", "Cache", "Here", options.commit, "Ratio"], rows)


if __name__ == "__main__":
    main()
