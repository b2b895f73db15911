"""One run of ours, as a user's script would make it."""

import json
import math
import os
import shutil
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import ububu_dist as ub
from benchmarks.wait import summary
from ububu_dist.job.options import DEFAULT_ESS
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.folder import Folder
from ububu_dist.store.manifest import read_manifest
from ububu_dist.ububu.multilevel.plan import replicate_steps

_MARGIN = 1.3  # on the replicates that a run is extended to, since its ESS is noisy
_MISSED = {"target-ess-missed", "low-ess"}
_HOPELESS = 2  # times the limit, since a counted step may take half as long


def judged(result: ub.Result, names: set[str] | None) -> summary.Summary:
    fields = result.mean, result.mcse, result.sd, result.sd_mcse
    return {
        quantity: [float(field[name][index]) for field in fields]
        for name, array in result.mean.items()
        if names is None or name in names
        for quantity, index in summary.entries(name, array.shape).items()
    }


def leave_if_hopeless(out: str, limit: float) -> None:
    """End the cell as unfinished once its plan shows that it would be."""
    while not ((manifest := read_manifest(Folder(out))) and manifest.setup):
        time.sleep(2)
    plan = RunDirectory.open(out).plan
    planned = plan.settings.replicates * replicate_steps(plan.settings) * plan.sizing.step_seconds
    if planned > _HOPELESS * limit * len(os.sched_getaffinity(0)):
        print(json.dumps({"failed": "unfinished", "seconds": limit, "planned": planned}), flush=True)
        shutil.rmtree(out, ignore_errors=True)
        os._exit(0)


def measure(
    model: ub.Model, names: set[str] | None, began: float, target_ess: float | None, limit: float = math.inf
) -> dict[str, Any]:
    """`began` is when the process was started. `names` are the arrays to judge, or None for all.

    A run that falls short of its ESS, with no other warning, is extended until it is there.
    """
    wanted, extensions = target_ess or DEFAULT_ESS, 0
    with tempfile.TemporaryDirectory() as out:
        threading.Thread(target=leave_if_hopeless, args=(out, limit), daemon=True).start()
        result = ub.estimate(model, out, seed=1, target_ess=target_ess)
        while True:
            seconds, codes = time.time() - began, [notice.code for notice in result.warnings]
            ess = summary.worst_ess(found := judged(result, names))
            short = result.estimates.worst_ess if codes and set(codes) <= _MISSED else ess
            if set(codes) - _MISSED or not 0 < short < wanted:
                break
            replicates = math.ceil(result.settings["replicates"] * _MARGIN * wanted / short)
            result, extensions = ub.resume(out, replicates, model=model), extensions + 1
    return {
        "seconds": seconds,
        "sampling": result.seconds.sampling,
        "gradients": sum(term["gradient_evaluations"] for term in result.terms()),
        "ess": ess,
        "extensions": extensions,
        "warnings": codes,
        "map": result.settings["precondition"],
        "summary": found,
    }


def measure_program(program: Path, began: float, target_ess: float | None, limit: float) -> dict[str, Any]:
    model = ub.from_stan(program, program.with_suffix(".json"))
    return measure(model, summary.declared(program), began, target_ess, limit)
