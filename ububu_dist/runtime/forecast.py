"""Wall time on any number of workers, from simulating the scheduler on the costs of its work."""

import heapq
from collections import deque
from typing import Any, NamedTuple

from ububu_dist.job.options import GRID_POINTS, QUANTILE_LEVEL_DECAY, default_richardson
from ububu_dist.runtime.costs import Costs, Kind
from ububu_dist.runtime.ordering import Bundle, assign, schedule
from ububu_dist.runtime.pool import Order
from ububu_dist.ububu.multilevel.levels import TAIL
from ububu_dist.ububu.multilevel.moments import FIELDS
from ububu_dist.ububu.multilevel.plan import Plan, Task
from ububu_dist.ububu.multilevel.sizing import PoolSize

WORKER_COUNTS = tuple(1 << power for power in range(11))
# The driver's time to handle each task's result, from `benchmarks/scale.py rate`.
_DRIVER_SECONDS = 0.002
_DRIVER_BYTES_PER_SECOND = 100e6
_LEVEL_DECAYS = (3.5, 5.66, 7.0, 8.0, 12.0)  # 5.66 = √32 is the cost optimum for exact gradients
_CLEARLY_SHORTER = 0.7


class WallTime(NamedTuple):
    workers: int
    seconds: float
    efficiency: float  # the fraction of the workers' time that they spend computing
    limit: str  # what bounds the time most: "work", "tail", "task", "driver" or "compilation"


def result_bytes(plan: Plan, task: Task, outputs: int) -> int:
    shares = 2 * GRID_POINTS if plan.settings.quantiles else 0
    return 8 * outputs * (len(FIELDS) * len(task.replicates) + shares)


def simulate(plan: Plan, costs: Costs, outputs: int, pool_size: PoolSize) -> WallTime:
    """Forecast the wall time of a plan with this many `outputs` on a pool of `pool_size`."""
    bundles, workers = schedule(plan, pool_size), pool_size.workers
    kinds = [Kind.of(bundle) for bundle in bundles]
    known = {kind: (costs.seconds(kind), *costs.first_use(kind)) for kind in set(kinds)}
    seconds, shapes, first_use = zip(*(known[kind] for kind in kinds), strict=True)
    handling = [_handling_seconds(plan, bundle, outputs) for bundle in bundles]
    queue = deque(Order(key, "", id, bundle.is_long) for key, bundle in enumerate(bundles))
    loads: list[deque[Order]] = [deque() for _ in range(min(workers, len(bundles)))]
    free_at, compiled = [0.0] * len(loads), set()
    endings: list[tuple[float, int]] = []
    now, changed = 0.0, list(range(len(loads)))
    while True:
        for at, order in assign(queue, [loads[worker] for worker in changed], workers):
            worker, key = changed[at], order.key
            extra = 0 if (worker, shapes[key]) in compiled else first_use[key]
            compiled.add((worker, shapes[key]))
            free_at[worker] = max(free_at[worker], now) + seconds[key] + extra
            heapq.heappush(endings, (free_at[worker], worker))
        if not endings:
            break
        end, worker = heapq.heappop(endings)
        now, changed = max(now, end) + handling[loads[worker].popleft().key], [worker]
    longest = bundles[seconds.index(max(seconds))]
    bounds = {
        "work": sum(seconds) / workers,
        "tail" if longest.tasks[0].term.name == TAIL else "task": max(seconds),
        "driver": sum(handling),
        "compilation": max(first_use),
    }
    return WallTime(workers, now, bounds["work"] / now, max(bounds, key=bounds.__getitem__))


def _handling_seconds(plan: Plan, bundle: Bundle, outputs: int) -> float:
    return sum(
        _DRIVER_SECONDS + result_bytes(plan, task, outputs) / _DRIVER_BYTES_PER_SECOND
        for task in bundle.tasks
    )


def better_level_decay(
    plan: Plan, costs: Costs, outputs: int, pool_size: PoolSize, seconds: float
) -> dict[str, Any] | None:
    """The least φ_N that would take clearly less than `seconds` with this seed's drawn levels, or None."""
    settings = plan.settings
    for decay in _LEVEL_DECAYS:
        if not settings.level_decay < decay < settings.method.variance_decay:
            continue
        if settings.quantiles and decay > QUANTILE_LEVEL_DECAY:
            break
        richardson = min(settings.richardson, default_richardson(settings.method, decay))
        changed = settings.changed(level_decay=decay, richardson=richardson)
        shorter = simulate(
            Plan.draw(changed, plan.seed, plan.sizing, pool_size), costs, outputs, pool_size
        ).seconds
        if shorter < _CLEARLY_SHORTER * seconds:
            return {"level_decay": decay, "workers": pool_size.workers, "seconds": shorter}
    return None
