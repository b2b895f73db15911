"""How the error fell as replicates were added."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ububu_dist.ububu.multilevel.moments import Moments
from ububu_dist.ububu.multilevel.records import TaskResult
from ububu_dist.ububu.multilevel.reducer import estimates, pool_prefix
from ububu_dist.ububu.multilevel.result import Result

_POINTS = 14
_MOST_OUTPUTS = 2000


class Convergence(NamedTuple):
    """The cost and the errors of the estimate from the first n replicates, with a row for each of some n."""

    gradients: np.ndarray
    errors: np.ndarray  # [row, quantity]: mcse divided by the final posterior sd, for a subset of quantities


def convergence(result: Result, tasks: Iterable[TaskResult]) -> Convergence:
    """Recompute the errors from the stored `tasks`. The run must have at least two complete replicates."""
    ends = np.unique(np.geomspace(2, result.reduction.replicates, _POINTS).round().astype(int))
    sd, readout = result.estimates.sd, result.calibration.readout
    outputs = np.linspace(0, len(sd) - 1, min(len(sd), _MOST_OUTPUTS)).round().astype(int)
    prefixes: list[dict[str, Moments]] = [{} for _ in ends]
    gradients = np.zeros(len(ends))
    for whole in tasks:
        task = whole._replace(moments=whole.moments[:, :, outputs])
        for at, (end, terms) in enumerate(zip(ends, prefixes, strict=True)):
            pool_prefix(terms, result.plan.tasks[task.task].term.name, task, end)
            gradients[at] += (
                task.gradient_evaluations * task.sizes[task.replicates < end].sum() / task.sizes.sum()
            )
    errors = [
        estimates(terms.values(), readout.centre[outputs], readout.floor[outputs]).mcse for terms in prefixes
    ]
    return Convergence(gradients, np.array(errors) / np.where(sd > 0, sd, np.nan)[outputs])
