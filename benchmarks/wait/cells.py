"""A cell is one sampler on one program, in a new process with a cold cache.

python -m benchmarks.wait.cells SAMPLER PROGRAM LIMIT BEGAN [brief]
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

Cell = dict[str, Any]

PEERS = ("stan", "nutpie")
TARGETS = {"default": 1e3, "precise": 1e6}  # our two runs, and the ESS that each is for


def in_process(module: str, given: Sequence[Any], cores: Sequence[int], limit: float, *flags: str) -> Cell:
    """The module takes `given`, the time of its start and the flags, and prints the cell as its last line."""
    pinned = ["taskset", "-c", ",".join(map(str, cores)), sys.executable, "-m", module]
    try:
        ran = subprocess.run(
            [*pinned, *map(str, given), str(time.time()), *flags],
            env=os.environ | {"UBUBU_CACHE": "off"},
            capture_output=True,
            text=True,
            timeout=limit,
        )
    except subprocess.TimeoutExpired:
        return {"failed": "unfinished", "seconds": limit}
    if ran.returncode:
        return {"failed": "refused", "said": ran.stderr.strip()[-300:]}
    return json.loads(ran.stdout.splitlines()[-1])


def run(sampler: str, program: Path, cores: Sequence[int], limit: float, brief: bool = False) -> Cell:
    """A peer that is stopped at the limit gets a brief run instead."""
    cell = in_process(
        __spec__.name, (sampler, program, limit), cores, limit, *["brief"] * (brief and sampler in PEERS)
    )
    if cell.get("failed") == "unfinished" and sampler in PEERS and not brief:
        return run(sampler, program, cores, limit, brief=True)
    return cell


def seconds_to(cell: Cell, ess: float) -> float:
    """Its own time if it got there, or else with its sampling drawn out in proportion."""
    if "failed" in cell:
        return cell.get("seconds", float("inf"))  # at the least
    return cell["seconds"] + cell["sampling"] * max(ess / max(cell["ess"], 1) - 1, 0)


def main(sampler: str, program: str, limit: str, began: str, *flags: str) -> Cell:
    if sampler in PEERS:
        from benchmarks.wait import peers

        return peers.measure(sampler, Path(program), float(began), "brief" in flags)
    if sampler == "draws":
        from benchmarks.wait import draws

        return draws.measure(Path(program), float(began))
    from benchmarks.wait import ours

    target_ess = None if sampler == "default" else TARGETS[sampler]
    return ours.measure_program(Path(program), float(began), target_ess, float(limit))


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
