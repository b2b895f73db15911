"""The work of `ububu plan`: tunes a job as a run would, and forecasts its cost. Nothing is stored."""

from collections import Counter
from functools import partial
from typing import Any

from ububu_dist.base.devices import named
from ububu_dist.density.build import checked_density
from ububu_dist.density.traced.target import to_jax
from ububu_dist.errors import InputError
from ububu_dist.inference.opening import model_of
from ububu_dist.inference.planning import (
    check_memory,
    draw_plan,
    modelled_costs,
    pool_size_for,
    resources_for,
    too_small,
    tune,
)
from ububu_dist.job.options import Job
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.costs import Costs, Kind, measure
from ububu_dist.runtime.forecast import WORKER_COUNTS, better_level_decay, result_bytes, simulate
from ububu_dist.runtime.launch import Where, open_pool
from ububu_dist.runtime.ordering import Bundle, schedule
from ububu_dist.runtime.signals import Interrupts
from ububu_dist.ububu.multilevel.levels import TAIL
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.result import JSON_FORMAT
from ububu_dist.ububu.multilevel.sizing import PoolSize
from ububu_dist.ububu.worker.pool import share_run

_MOST_PROBING_WORKERS = 8


def preview(job: Job, where: Where, voice: Voice, device_name: str | None = None) -> dict[str, Any]:
    """Tune the job, time its tasks, and return the JSON document of `ububu plan`.

    If `device_name` names a GPU, the job is still tuned on the available hardware, but the times are
    predicted for the named GPU and not measured.
    """
    where.check()
    gpu = named(device_name) if device_name is not None and named(device_name).is_gpu else None
    asked = job.resources.workers
    probing = job.resources.model_copy(update={"workers": asked and min(asked, _MOST_PROBING_WORKERS)})
    if device_name is not None:
        # Ignore the job's resources, which describe the machine being forecast and may not exist here.
        probing = probing.model_copy(update={"workers": None, "gpus_per_worker": None if gpu else 0})
    with Interrupts():
        target = to_jax(checked_density(model_of(job, None, voice), job.start, job.estimator, voice.warn))
        check_memory(target, bool(where.cluster))
        if gpu and target.native:
            raise InputError(
                "This model runs on cores alone, so it has no plan for a GPU. Leave out --device."
            )
        with open_pool(where, resources_for(target, probing, voice), voice.warn) as pool:
            tuned = tune(job, target, pool, voice)
            target = tuned.model
            device, workers = gpu or pool.device(), asked or (1 if gpu else pool.expected())
            pool_size = pool_size_for(
                target, tuned.geometry, tuned.settings, tuned.sizing, device, workers, tuned.skewed
            )
            costs: Costs
            if gpu:
                model = partial(modelled_costs, target, tuned, device=gpu)
                plan = draw_plan(job, tuned, pool_size, model(tuned.settings), voice)
                costs = model(plan.settings)
            else:
                plan = draw_plan(job, tuned, pool_size, pool, voice)
                with voice.stage("Timing tasks"):
                    share_run(pool, tuned.geometry, tuned.calibration.readout)
                    costs = measure(plan, map(Kind.of, schedule(plan, pool_size)), pool)
            notices = (*(() if gpu else pool.notices), *tuned.calibration.notices)
    document = describe(plan, costs, len(tuned.calibration.readout.centre), pool_size)
    described = {"name": device.name, "modelled": gpu is not None, "batch": pool_size.sizing.batch}
    return document | {"device": described, "warnings": [notice._asdict() for notice in notices]}


def describe(plan: Plan, costs: Costs, outputs: int, pool_size: PoolSize) -> dict[str, Any]:
    """The plan's counts, memory and forecast wall times, as a JSON document.

    Every forecast is for the same chains, split into tasks again for each number of workers.
    """
    workers = pool_size.workers
    sizes = {count: pool_size._replace(workers=count) for count in sorted({*WORKER_COUNTS, workers})}
    forecasts = {count: simulate(plan.cut_for(each), costs, outputs, each) for count, each in sizes.items()}
    bound = [forecast for forecast in forecasts.values() if forecast.limit == "tail"]
    # Advise on `level_decay` for the requested number of workers if the deepest tail limits their wall time.
    # Otherwise advise for the largest number of workers that the tail does limit.
    worst = forecasts[workers] if forecasts[workers] in bound else max(bound, default=None)
    depths = Counter(
        task.term.level + task.rungs - 1 for task in plan.tasks if task.term.name == TAIL for _ in task.chains
    )
    bundles = schedule(plan, pool_size)
    return {
        "format": JSON_FORMAT,
        "settings": plan.settings.model_dump(mode="json"),
        "tasks": len(plan.tasks),
        "terms": [_term(plan, costs, term.name, bundles) for term in plan.terms],
        "tails": [{"finest_level": level, "count": count} for level, count in sorted(depths.items())],
        "memory": {
            "worker_bytes": costs.peak_bytes,
            "stored_bytes": sum(result_bytes(plan, task, outputs) for task in plan.tasks),
        },
        "workers": workers,
        "seconds": {"sampling": forecasts[workers].seconds},
        "efficiency": forecasts[workers].efficiency,
        "forecast": [forecast._asdict() for forecast in forecasts.values()],
        "tail_limits_from": bound[0].workers if bound else None,
        "advice": worst and better_level_decay(plan, costs, outputs, sizes[worst.workers], worst.seconds),
        "too_small": too_small(plan, pool_size),
    }


def _term(plan: Plan, costs: Costs, name: str, bundles: list[Bundle]) -> dict[str, Any]:
    tasks = [task for task in plan.tasks if task.term.name == name]
    kinds = Counter(Kind.of(bundle) for bundle in bundles if bundle.tasks[0].term.name == name)
    return {
        "name": name,
        "count": sum(len(task.chains) for task in tasks),
        "tasks": len(tasks),
        "steps": sum(map(plan.steps, tasks)),
        "worker_seconds": sum(count * costs.seconds(kind) for kind, count in kinds.items()),
    }
