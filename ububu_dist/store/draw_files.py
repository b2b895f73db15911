"""The Parquet form of thinned draws: one row per draw and output, so that any number of outputs fits."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from ububu_dist.store.folder import Folder
from ububu_dist.store.sealed import encode, read_sealed
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.records import TaskResult, WeightedDraws

_PER_DRAW = {"replicate": pa.int32(), "chain": pa.int32(), "level": pa.int32(), "weight": pa.float64()}
_SCHEMA = pa.schema(
    {"task": pa.int32(), "term": pa.string(), **_PER_DRAW, "output": pa.int32(), "value": pa.float64()}
)
_GROUP_ROWS = 1 << 20


def encode_draws(plan: Plan, results: Sequence[TaskResult]) -> pa.Buffer:
    return encode((table for result in results for table in _tables(plan, result)), _SCHEMA)


def read_draws(folder: Folder, name: str, outputs: int) -> dict[int, WeightedDraws]:
    """The draws in a file, keyed by task id."""
    table = read_sealed(folder, name)
    task, *labels = (table[column].to_numpy()[::outputs] for column in ("task", *_PER_DRAW))
    columns = [*labels, table["value"].to_numpy().reshape(-1, outputs)]
    numbers, starts, counts = np.unique(task, return_index=True, return_counts=True)
    return {
        int(number): WeightedDraws(*(column[start : start + count] for column in columns))
        for number, start, count in zip(numbers, starts, counts, strict=True)
    }


def _tables(plan: Plan, result: TaskResult) -> Iterator[pa.Table]:
    if result.draws is None:
        return
    count, outputs = result.draws.values.shape
    step = max(_GROUP_ROWS // outputs, 1)
    for start in range(0, count, step):
        *labels, values = (column[start : start + step] for column in result.draws)
        columns = [
            np.full(values.size, result.task),
            pa.repeat(plan.tasks[result.task].term.name, values.size),
            *(np.repeat(label, outputs) for label in labels),
            np.arange(values.size) % outputs,
            values.ravel(),
        ]
        yield pa.table(columns, schema=_SCHEMA)
