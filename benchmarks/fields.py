"""The wait for an ESS of 1,000 on large latent fields in NumPyro, beside Stan and nutpie, and as they grow.

    python -m benchmarks.fields traffic_accident_nyc.json
    python -m benchmarks.fields 1000 10000 100000

A number names a simulated series of that length. The cells are those of `benchmarks.wait`, on all cores, and
the peers' runs are brief.
"""

import json
import os
import resource
import sys
import tempfile
from pathlib import Path

from benchmarks import field_models
from benchmarks.wait import cells, examples, summary

_ESS, _LIMIT = 1000, 900


def ours(given: str, began: str) -> cells.Cell:
    from benchmarks.wait.ours import measure

    if given.isdigit():
        model = field_models.series(int(given))
    else:
        model = field_models.model(Path(given).stem, field_models.arrays(Path(given)))
    cell = measure(model, None, float(began), None)
    return cell | {"GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


def show(name: str, sampler: str, cell: cells.Cell, against: cells.Cell) -> None:
    line = {key: value for key, value in cell.items() if key != "summary"}
    line["to an ESS of 1,000"] = cells.seconds_to(cell, _ESS)
    if "summary" in cell and "summary" in against:
        line["errors from ours"] = summary.distance(cell["summary"], against["summary"])
    print(name, sampler, json.dumps(line), flush=True)


def main(given: list[str]) -> None:
    cores = sorted(os.sched_getaffinity(0))
    if given[0].isdigit():
        for length in given:
            show(length, "ours", cells.in_process(__spec__.name, ("cell", length), cores, _LIMIT), {})
        return
    with tempfile.TemporaryDirectory() as folder:
        for name in given[1:] or field_models.NAMES:
            program = examples.write(name, field_models.data(name, Path(given[0])), Path(folder))
            own = cells.in_process(__spec__.name, ("cell", program.with_suffix(".json")), cores, _LIMIT)
            show(name, "ours", own, {})
            for peer in cells.PEERS:
                show(name, peer, cells.run(peer, program, cores, _LIMIT, brief=True), own)


if __name__ == "__main__":
    if sys.argv[1:2] == ["cell"]:
        print(json.dumps(ours(*sys.argv[2:])))
    else:
        main(sys.argv[1:] or sys.exit(__doc__))
