"""A plan as a table. A row is a range of one task's chains, or one tail chain with its drawn levels."""

import numpy as np
import pyarrow as pa

from ububu_dist.job.options import Settings
from ububu_dist.store.columns import numbers, picked, table_of
from ububu_dist.store.sealed import encode
from ububu_dist.ububu.multilevel.levels import TAIL, terms
from ububu_dist.ububu.multilevel.plan import Plan, Task
from ububu_dist.ububu.multilevel.sizing import Sizing

_NUMBERS = ("task", "rungs", "start", "stop", "levels_drawn")
_SCHEMA = pa.schema([("term", pa.string()), *((name, pa.int64()) for name in _NUMBERS)])


def encode_plan(plan: Plan) -> pa.Buffer:
    pieces = [_rows(plan, task) for task in plan.tasks]
    rows = np.concatenate(pieces, axis=1)
    names = picked([task.term.name for task in plan.tasks], pa.string(), rows[0])
    return encode([table_of([names, *rows], _SCHEMA)], _SCHEMA)


def decode_plan(table: pa.Table, settings: Settings, seed: int, sizing: Sizing) -> Plan:
    number, rungs, start, stop, drawn = (numbers(table, name) for name in _NUMBERS)
    by_name = {term.name: term for term in terms(settings)}
    tails = np.zeros(settings.replicates, np.int64)
    edges = np.searchsorted(number, np.arange(number[-1] + 2)).tolist()
    tasks = []
    for task, first in enumerate(edges[:-1]):
        term, rows = by_name[table["term"][first].as_py()], slice(first, edges[task + 1])
        if term.name == TAIL:
            tails[start[rows]] = drawn[rows]
        chains = tuple(start[rows].tolist()) if term.name == TAIL else range(start[first], stop[first])
        tasks.append(Task(task, term, int(rungs[first]), chains))
    return Plan(settings, seed, sizing, tails, tuple(tasks))


def _rows(plan: Plan, task: Task) -> np.ndarray:
    if task.term.name != TAIL:
        return np.array([[task.id], [task.rungs], [task.chains[0]], [task.chains[-1] + 1], [0]], np.int64)
    chains = np.array(task.chains, np.int64)
    return np.stack(np.broadcast_arrays(task.id, task.rungs, chains, chains + 1, plan.tails[chains]))
