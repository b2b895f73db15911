"""The Parquet form of finished tasks: one row per task, replicate and output, in order of task."""

import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ububu_dist.store.columns import numbers, picked, table_of
from ububu_dist.store.folder import Folder
from ububu_dist.store.sealed import encode
from ububu_dist.ububu.multilevel.moments import FIELDS
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.records import TaskResult

# Small tasks share a row group. A reader holds one such group per file, which bounds its memory.
_GROUP_ROWS = 2048
_INDEX_KEY = b"ububu"


class TaskRecord(NamedTuple):
    """Where and when a task ran. For a task that was checkpointed, this describes only its last part."""

    task: int
    node: str
    worker: str
    device: str
    gpu: str  # the GPU's id on its node, or empty
    start: float  # Unix time on that node
    end: float


class Finished(NamedTuple):
    result: TaskResult
    record: TaskRecord


class FileIndex(NamedTuple):
    """The list of a result file's tasks, which is stored in the Parquet footer."""

    groups: list[list[tuple[int, int]]]  # for each row group, each task and its number of rows
    draws: str | None  # the file that holds these tasks' draws


# Each of these columns holds one count per level, separated by spaces. Earlier formats lack some columns.
_COUNTS = ("tamed_kicks", "outside_kicks", "divergences")
_RECORD_TYPES = (pa.int32(), *[pa.string()] * 4, pa.float64(), pa.float64())
_RECORD = dict(zip(TaskRecord._fields, _RECORD_TYPES, strict=True))
_PER_TASK = (
    _RECORD
    | {"term": pa.string(), "gradient_evaluations": pa.float64()}
    | dict.fromkeys(_COUNTS, pa.string())
)
_PER_ROW = {"replicate": pa.int32(), "size": pa.int32(), "output": pa.int32()}
# The sums behind an output's distribution function, as raw bytes. Only a task's first replicate holds them.
_SHARES, _SHARE_TYPE = "shares", "<f8"
_SCHEMA = pa.schema(_PER_TASK | _PER_ROW | dict.fromkeys(FIELDS, pa.float64()) | {_SHARES: pa.binary()})
_RESULT_COLUMNS = ["gradient_evaluations", "replicate", "size", *FIELDS]


def encode_results(plan: Plan, batch: Sequence[Finished], draws: str | None) -> tuple[pa.Buffer, FileIndex]:
    groups = list(_grouped(batch))
    index = FileIndex([[(item.result.task, _rows(item)) for item in group] for group in groups], draws)
    schema = _SCHEMA.with_metadata({_INDEX_KEY: json.dumps(index._asdict())})
    tables = (_table(plan, group) for group in groups)
    repeated = [*_PER_TASK, "replicate", "size"]
    return encode(tables, schema, use_dictionary=repeated, write_statistics=["task"]), index


def read_index(folder: Folder, name: str) -> FileIndex:
    with folder.open(name) as stream:
        return FileIndex(**json.loads(pq.ParquetFile(stream).schema_arrow.metadata[_INDEX_KEY]))


def read_results(folder: Folder, name: str, index: FileIndex, outputs: int) -> Iterator[TaskResult]:
    """Yield a file's results in order. Between results, no file stays open and no large result in memory."""
    for number, group in enumerate(index.groups):
        columns = [*_RESULT_COLUMNS, *_COUNTS, _SHARES]
        waiting = _results(_read_group(folder, name, number, columns), group, outputs)[::-1]
        while waiting:
            yield waiting.pop()


def read_records(folder: Folder, name: str, index: FileIndex) -> Iterator[TaskRecord]:
    for number, group in enumerate(index.groups):
        firsts = np.cumsum([0, *(rows for _, rows in group)])[:-1]
        for row in _read_group(folder, name, number, list(_RECORD)).take(firsts).to_pylist():
            yield TaskRecord(**row)


def _rows(item: Finished) -> int:
    return item.result.moments.size // len(FIELDS)


def _grouped(batch: Sequence[Finished]) -> Iterator[list[Finished]]:
    group: list[Finished] = []
    rows = 0
    for item in batch:
        if group and rows + _rows(item) > _GROUP_ROWS:
            yield group
            group, rows = [], 0
        group.append(item)
        rows += _rows(item)
    yield group


def _table(plan: Plan, group: list[Finished]) -> pa.Table:
    results = [item.result for item in group]
    outputs = results[0].moments.shape[2]
    owner = np.repeat(np.arange(len(group)), [_rows(item) for item in group])
    per_task = [
        (
            *record,
            plan.tasks[result.task].term.name,
            float(result.gradient_evaluations),
            *(" ".join(map(str, counts)) for counts in (result.tamed, result.outside, result.diverged)),
        )
        for result, record in group
    ]
    columns = [
        picked(values, kind, owner)
        for values, kind in zip(zip(*per_task, strict=True), _PER_TASK.values(), strict=True)
    ]
    columns += [
        np.repeat(np.concatenate([result.replicates for result in results]), outputs),
        np.repeat(np.concatenate([result.sizes for result in results]), outputs),
        np.arange(len(owner)) % outputs,
    ]
    for field in range(len(FIELDS)):
        columns.append(np.concatenate([result.moments[:, field] for result in results]).ravel())
    columns.append(pa.chunked_array([part for item in group for part in _encode_shares(item)], pa.binary()))
    return table_of(columns, _SCHEMA)


def _encode_shares(item: Finished) -> Iterator[pa.Array]:
    shares, filled = item.result.shares, 0
    if shares is not None:
        rows = np.ascontiguousarray(np.moveaxis(shares, -1, 0), _SHARE_TYPE)
        filled, kind = len(rows), pa.binary(rows[0].nbytes)
        yield pa.Array.from_buffers(kind, filled, [None, pa.py_buffer(rows)]).cast(pa.binary())
    yield pa.nulls(_rows(item) - filled, pa.binary())


def _decode_shares(table: pa.Table, first: int, outputs: int) -> np.ndarray | None:
    if _SHARES not in table.column_names or not table[_SHARES][first].is_valid:
        return None
    raw = b"".join(table[_SHARES].slice(first, outputs).to_pylist())
    return np.moveaxis(np.frombuffer(raw, _SHARE_TYPE).reshape(outputs, 2, -1), 0, -1)


def _read_group(folder: Folder, name: str, number: int, columns: list[str]) -> pa.Table:
    with folder.open(name) as stream:
        return pq.ParquetFile(stream).read_row_group(number, columns, use_threads=False)


def _results(table: pa.Table, group: list[tuple[int, int]], outputs: int) -> list[TaskResult]:
    gradients, replicates, sizes, *fields = (
        numbers(table, name).reshape(-1, outputs) for name in _RESULT_COLUMNS
    )
    moments = np.stack(fields, axis=1)
    results, start = [], 0
    for task, rows in group:
        own = slice(start, start + rows // outputs)
        counts = (column[own, 0].astype(np.int64) for column in (replicates, sizes))
        texts = (
            table[name][start * outputs].as_py() if name in table.column_names else "" for name in _COUNTS
        )
        kicks = (tuple(map(int, text.split())) for text in texts)
        found = next(counts), next(counts), moments[own], float(gradients[start, 0]), None
        shares = _decode_shares(table, start * outputs, outputs)
        results.append(TaskResult(task, *found, next(kicks), next(kicks), shares, next(kicks)))
        start = own.stop
    return results
