"""The wait for an ESS of 1,000 on large latent fields, beside Stan and nutpie, and as they grow.

    python -m benchmarks.fields --tracts traffic_accident_nyc.json
    python -m benchmarks.fields --names 1000 10000 100000 --samplers ububu

A number names a simulated series of that length. Each cell is a new process, with a cold cache.
A peer runs one short chain on each of two cores, and its sampling time is scaled to the ESS that is wanted.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import field_models

_ESS, _WARM_UP, _DRAWS = 1000, 300, 200
_CHECKED = 100  # evenly spaced entries of each array, which flatters a peer


def ours(name: str, tracts: Path, began: float) -> dict[str, Any]:
    import ububu_dist as ub

    model = (
        field_models.series(int(name))
        if name.isdigit()
        else field_models.model(name, field_models.data(name, tracts))
    )
    result = ub.estimate(model, inline=True)
    seconds, document, ess = time.time() - began, result.to_dict(), result.estimates.worst_ess
    return {
        "seconds": seconds,
        "to an ESS of 1,000": seconds + document["seconds"]["sampling"] * max(_ESS / ess - 1, 0),
        "ess": ess,
        "gradients per ess": sum(term["gradient_evaluations"] for term in document["terms"]) / ess,
        "warnings": [notice.code for notice in result.warnings],
    }


def peer(sampler: str, name: str, tracts: Path, began: float) -> dict[str, Any]:
    from benchmarks.suite import peer as peers

    options = {"chains": 2, "warm_up": _WARM_UP} | ({"low_rank": True} if sampler == "nutpie" else {})
    sample = getattr(peers, sampler)(
        peers.PROGRAMS / f"{name}.stan", field_models.data(name, tracts), **options
    )
    started, draws, ended = time.time(), sample(_DRAWS), time.time()
    import arviz

    def worst(array: np.ndarray) -> float:
        columns = np.moveaxis(array.reshape(*array.shape[:2], -1), 2, 0)
        spaced = columns[:: -(-len(columns) // _CHECKED)]
        return min(float(arviz.ess(each, method=method)) for each in spaced for method in ("mean", "sd"))

    ess, sampling = (
        min(map(worst, draws.arrays.values())),
        (ended - started) * draws.steps[1] / sum(draws.steps),
    )
    return {
        "seconds": ended - began,
        "to an ESS of 1,000, extrapolated": ended - began + sampling * (_ESS / ess - 1),
        "ess": ess,
        "gradients per ess": draws.steps[1] / ess,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tracts", type=Path, default=Path("traffic_accident_nyc.json"))
    parser.add_argument("--names", nargs="+", default=field_models.NAMES)
    parser.add_argument("--samplers", nargs="+", default=["ububu", "stan", "nutpie"])
    parser.add_argument("--limit", type=float, default=3600, help="seconds, after which a peer is stopped")
    parser.add_argument("--began", type=float, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.began:
        (name,), (sampler,) = given.names, given.samplers
        where = name, given.tracts, given.began
        found = ours(*where) if sampler == "ububu" else peer(sampler, *where)
        print(json.dumps(found | {"GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}))
        return
    for name in given.names:
        for sampler in given.samplers:
            cell = ["--tracts", given.tracts, "--names", name, "--samplers", sampler, "--began", time.time()]
            command = [sys.executable, "-m", "benchmarks.fields", *map(str, cell)]
            try:
                found = subprocess.check_output(
                    command,
                    env=os.environ | {"UBUBU_CACHE": "off"},
                    text=True,
                    timeout=None if sampler == "ububu" else given.limit,
                )
            except subprocess.TimeoutExpired:
                found = f"stopped after {given.limit:.0f} s"
            print(name, sampler, found.splitlines()[-1], flush=True)


if __name__ == "__main__":
    main()
