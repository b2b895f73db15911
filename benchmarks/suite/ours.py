"""A default run of ours on one posterior, as a user's script would make it.

python -m benchmarks.suite.ours POOL POSTERIOR DATA STARTED
"""

import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import ububu_dist as ub
from benchmarks.suite.peer import CORES
from benchmarks.suite.posteriors import ROOT, Posterior, Summary, flat_names, worst_ess
from ububu_dist.store.directory import RunDirectory


def summarised(result: ub.Result, posterior: Posterior) -> Summary:
    fields = {key: getattr(result, key) for key in ("mean", "mcse", "sd", "sd_mcse")}
    return {
        quantity: {key: float(field[name].flat[at]) for key, field in fields.items()}
        for name, array in result.mean.items()
        for at, quantity in enumerate(flat_names(name, array.shape))
        if posterior.reports(quantity)
    }


def first_answer(directory: RunDirectory) -> float:
    """When the first replicate was whole, from which the progress display shows estimates."""
    tasks = directory.plan.tasks
    return max(
        record.end for record in directory.results().records() if tasks[record.task].replicates[0] == 0
    )


def main(pool: str, name: str, folder: str, started: str) -> dict[str, Any]:
    posterior = Posterior.load(name, Path(folder))
    where: dict[str, Any] = {"inline": True} if pool == "inline" else {"workers": CORES}
    with tempfile.TemporaryDirectory() as out:
        if name == "digits":
            result = ub.run(ROOT / "jobs" / "digits.toml", out, **where)
        else:
            from benchmarks.suite.models import build

            result = ub.estimate(build(posterior), out, seed=1, **where)
        total, first = time.time() - float(started), first_answer(RunDirectory.open(out)) - float(started)
    summary = summarised(result, posterior)
    return {
        "summary": summary,
        "whole": worst_ess(summary) / total,
        "sampling": worst_ess(summary) / result.seconds.sampling,
        "first": first,
        "seconds": total,
        "warnings": [notice.code for notice in result.warnings],
    }


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
