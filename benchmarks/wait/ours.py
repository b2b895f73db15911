"""One run of ours, as a user's script would make it."""

import time
from pathlib import Path
from typing import Any

import ububu_dist as ub
from benchmarks.wait import summary


def measure(
    model: ub.Model, names: set[str] | None, began: float, target_ess: float | None
) -> dict[str, Any]:
    """`began` is when the process was started. `names` are the arrays to judge, or None for all."""
    result = ub.estimate(model, seed=1, target_ess=target_ess)
    seconds, fields = time.time() - began, (result.mean, result.mcse, result.sd, result.sd_mcse)
    found = {
        quantity: [float(field[name][index]) for field in fields]
        for name, array in result.mean.items()
        if names is None or name in names
        for quantity, index in summary.entries(name, array.shape).items()
    }
    return {
        "seconds": seconds,
        "sampling": result.seconds.sampling,
        "gradients": sum(term["gradient_evaluations"] for term in result.terms()),
        "ess": summary.worst_ess(found),
        "warnings": [notice.code for notice in result.warnings],
        "map": result.settings["precondition"],
        "summary": found,
    }


def measure_program(program: Path, began: float, target_ess: float | None) -> dict[str, Any]:
    model = ub.from_stan(program, program.with_suffix(".json"))
    return measure(model, summary.declared(program), began, target_ess)
