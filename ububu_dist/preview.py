"""What `ububu plan` reports: a job is tuned as for a run, and its tasks are timed but not kept."""

from collections import Counter
from typing import Any

from ububu_dist.job import Job
from ububu_dist.multilevel.levels import TAIL
from ububu_dist.multilevel.plan import Plan
from ububu_dist.multilevel.result import JSON_FORMAT
from ububu_dist.pipeline import build_target, tune
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.costs import Costs, Kind, measure
from ububu_dist.runtime.forecast import WORKER_COUNTS, better_level_decay, result_bytes, simulate
from ububu_dist.runtime.launch import Where, open_pool
from ububu_dist.runtime.signals import Interrupts
from ububu_dist.sampling.pool import share_run

_MOST_PROBING_WORKERS = 8


def preview(job: Job, where: Where, voice: Voice) -> dict[str, Any]:
    where.check()
    asked = job.resources.workers
    probing = job.resources.model_copy(update={"workers": asked and min(asked, _MOST_PROBING_WORKERS)})
    with Interrupts():
        target = build_target(job, None, voice).target
        with open_pool(where, probing, voice.warn) as pool:
            tuned = tune(job, target, pool, voice)
            plan = Plan.draw(tuned.settings, job.seed, tuned.sizing)
            with voice.stage("Timing tasks"):
                share_run(pool, tuned.geometry, tuned.calibration.readout)
                costs = measure(plan, pool)
            workers, notices = asked or pool.size, (*pool.notices, *tuned.calibration.notices)
    document = describe(plan, costs, len(tuned.calibration.readout.centre), workers)
    return document | {"warnings": [notice._asdict() for notice in notices]}


def describe(plan: Plan, costs: Costs, outputs: int, workers: int) -> dict[str, Any]:
    forecasts = {count: simulate(plan, costs, outputs, count) for count in sorted({*WORKER_COUNTS, workers})}
    bound = [forecast for forecast in forecasts.values() if forecast.limit == "tail"]
    # Advice is for the workers asked for if the tail limits them, and otherwise for the most.
    worst = forecasts[workers] if forecasts[workers] in bound else max(bound, default=None)
    depths = Counter(
        task.term.level + task.rungs - 1 for task in plan.tasks if task.term.name == TAIL for _ in task.chains
    )
    return {
        "format": JSON_FORMAT,
        "settings": plan.settings.model_dump(),
        "tasks": len(plan.tasks),
        "terms": [_term(plan, costs, term.name) for term in plan.terms],
        "tails": [{"finest_level": level, "count": count} for level, count in sorted(depths.items())],
        "memory": {
            "worker_bytes": max(probe.peak_bytes for probe in costs.probes.values()),
            "stored_bytes": sum(result_bytes(task, outputs) for task in plan.tasks),
        },
        "workers": workers,
        "seconds": {"sampling": forecasts[workers].seconds},
        "forecast": [forecast._asdict() for forecast in forecasts.values()],
        "tail_limits_from": bound[0].workers if bound else None,
        "advice": better_level_decay(plan, costs, outputs, worst) if worst else None,
    }


def _term(plan: Plan, costs: Costs, name: str) -> dict[str, Any]:
    tasks = [task for task in plan.tasks if task.term.name == name]
    return {
        "name": name,
        "count": sum(len(task.chains) for task in tasks),
        "tasks": len(tasks),
        "steps": sum(map(plan.steps, tasks)),
        "worker_seconds": sum(costs.seconds(Kind.of(task)) for task in tasks),
    }
