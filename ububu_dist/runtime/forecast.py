"""Wall time on any number of workers, from simulating the scheduler on measured task costs."""

import heapq
from collections import deque
from typing import Any, NamedTuple

from ububu_dist.job import default_richardson
from ububu_dist.multilevel.levels import TAIL
from ububu_dist.multilevel.moments import FIELDS
from ububu_dist.multilevel.plan import Plan, Task
from ububu_dist.runtime.costs import Costs, Kind
from ububu_dist.runtime.ordering import assign, is_long, schedule
from ububu_dist.runtime.pool import Order

WORKER_COUNTS = tuple(1 << power for power in range(11))
# The driver's share of each task, from `benchmarks/scale.py rate`.
_DRIVER_SECONDS = 0.002
_DRIVER_BYTES_PER_SECOND = 100e6
_LEVEL_DECAYS = (3.5, 5.66, 7.0, 8.0, 12.0)  # 5.66 = √32 is the cost optimum for exact gradients
_CLEARLY_SHORTER = 0.7


class Forecast(NamedTuple):
    workers: int
    seconds: float
    efficiency: float  # the share of the workers' time that they compute
    limit: str  # "work", "tail", "task", "driver" or "compilation"


def result_bytes(task: Task, outputs: int) -> int:
    return 8 * len(FIELDS) * outputs * len(task.replicates)


def simulate(plan: Plan, costs: Costs, outputs: int, workers: int) -> Forecast:
    tasks = schedule(plan)
    seconds = {task.id: costs.seconds(Kind.of(task)) for task in tasks}
    handling = {t.id: _DRIVER_SECONDS + result_bytes(t, outputs) / _DRIVER_BYTES_PER_SECOND for t in tasks}
    first_use = {rungs: costs.first_use_seconds(rungs) for rungs in {task.rungs for task in tasks}}
    queue = deque(Order(task.id, "", id, is_long(plan, task)) for task in tasks)
    loads: list[deque[Order]] = [deque() for _ in range(min(workers, len(tasks)))]
    free_at, compiled = [0.0] * len(loads), set()
    endings: list[tuple[float, int]] = []
    now, changed = 0.0, list(range(len(loads)))
    while True:
        for at, order in assign(queue, [loads[worker] for worker in changed], workers):
            worker, rungs = changed[at], plan.tasks[order.key].rungs
            extra = 0 if (worker, rungs) in compiled else first_use[rungs]
            compiled.add((worker, rungs))
            free_at[worker] = max(free_at[worker], now) + seconds[order.key] + extra
            heapq.heappush(endings, (free_at[worker], worker))
        if not endings:
            break
        end, worker = heapq.heappop(endings)
        now, changed = max(now, end) + handling[loads[worker].popleft().key], [worker]
    longest = max(tasks, key=lambda task: seconds[task.id])
    bounds = {
        "work": sum(seconds.values()) / workers,
        "tail" if longest.term.name == TAIL else "task": seconds[longest.id],
        "driver": sum(handling.values()),
        "compilation": max(first_use.values()),
    }
    return Forecast(workers, now, bounds["work"] / now, max(bounds, key=bounds.__getitem__))


def better_level_decay(plan: Plan, costs: Costs, outputs: int, current: Forecast) -> dict[str, Any] | None:
    """The least φ_N that would clearly shorten a run whose tail is the limit, for this seed's draws."""
    settings = plan.settings
    for decay in _LEVEL_DECAYS:
        if not settings.level_decay < decay < settings.method.variance_decay:
            continue
        richardson = min(settings.richardson, default_richardson(settings.method, decay))
        other = Plan.draw(settings.changed(level_decay=decay, richardson=richardson), plan.seed, plan.sizing)
        seconds = simulate(other, costs, outputs, current.workers).seconds
        if seconds < _CLEARLY_SHORTER * current.seconds:
            return {"level_decay": decay, "workers": current.workers, "seconds": seconds}
    return None
