"""Runs whose chain values are made up, so that the estimator can be tested with no kernel."""

import numpy as np

from tests.support import SIZING, readout_for, settings_for
from ububu_dist.base.layout import Block
from ububu_dist.ububu.multilevel.moments import Moments
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.records import Calibration, TaskResult
from ububu_dist.ububu.multilevel.reducer import reduce
from ububu_dist.ububu.multilevel.result import Result, Seconds

CENTRE = np.array([10.0, -3.0, 0.0])
LAYOUT = (Block("mu", ()), Block("beta", (2,)))


def plan_for(gradients="exact", **changes):
    """By default its terms are 0, 0-1, 1-2, 2-3 and the tail."""
    defaults = {"chains": 100, "replicates": 8, "level_fraction": 0.5, "level_decay": 4.0}
    return Plan.draw(settings_for(gradients, **defaults | changes), 1, SIZING)


def chain_values(plan, fall=16, seed=1):
    """By term, [chains, moment, outputs]. In expectation E y = 0.5 and E y² = 4.25, so the sd is 2."""
    random, values = np.random.default_rng(seed), {}
    for place, term in enumerate(plan.terms):
        noise = random.standard_normal((term.copies * plan.settings.replicates, 2, len(CENTRE)))
        noise[:, 1] += noise[:, 0] * 2
        values[term.name] = 0.3 * fall ** (-place / 2) * noise
    values["0"] += [[0.5], [4.25]]
    return values


def task_results(plan, values):
    results = []
    for task in plan.tasks:
        chains = np.array(task.chains)
        replicates = chains // task.term.copies
        rows = [Moments.of(values[task.term.name][chains[replicates == at]]) for at in task.replicates]
        sizes, moments = map(np.array, zip(*rows, strict=True))
        results.append(TaskResult(task.id, np.array(task.replicates), sizes, moments, 10.0 * len(chains)))
    return results


def result_for(plan, values, missing=(), rounding=0.0, layout=LAYOUT, **fields):
    results = [result for result in task_results(plan, values) if result.task not in missing]
    reduction = reduce(plan, frozenset(result.task for result in results), results)
    calibration = Calibration(readout_for(CENTRE, rounding=rounding), (), 1000.0)
    status = "partial" if missing else "complete"
    return Result(layout, plan, calibration, reduction, status, len(results), Seconds(3, 1, 2), **fields)


def tail_of(plan, replicate):
    return next(task for task in plan.tasks if task.term.name == "tail" and replicate in task.chains)
