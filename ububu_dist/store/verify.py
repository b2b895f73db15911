"""Check every file of a run against its hash, and read it back with a second Parquet library."""

import io
from collections.abc import Iterator
from typing import NamedTuple

import fastparquet
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ububu_dist.store.batch import FITS, BatchDirectory
from ububu_dist.store.directory import SUBFOLDERS, RunDirectory
from ububu_dist.store.folder import Folder
from ububu_dist.store.manifest import BATCH_MANIFEST, MANIFEST, STATE, read_state
from ububu_dist.store.results import Results
from ububu_dist.store.sealed import is_intact, list_sealed
from ububu_dist.store.spares import SPARE, is_sound, spare_of
from ububu_dist.ububu.multilevel.plan import Plan


class Verification(NamedTuple):
    files: int
    tasks_done: int
    tasks_total: int
    faults: list[str]


def verify(directory: RunDirectory) -> Verification:
    folder = directory.folder
    faults = {} if read_state(folder) else {STATE: "does not match its hash"}
    # A run from a release that kept no spares gets them when it is resumed.
    for name in (MANIFEST, *folder.sizes(SPARE).keys() & {spare_of(MANIFEST)}):
        if not is_sound(folder, name):
            faults[name] = "is missing or does not match its hash"
    names = [name for subfolder in SUBFOLDERS for name in list_sealed(folder, subfolder)]
    faults |= _parquet_faults(folder, names)
    done = total = 0
    if directory.manifest.setup is not None:
        lost = directory.damaged_setup()
        if not lost:
            results = directory.results()
            done, total, lost = len(results.done), len(directory.plan.tasks), results.damaged
            faults |= dict(_misfits(results, directory.plan))
        faults |= {name: "is missing" for name in lost if name not in names}
    return Verification(len(names), done, total, [f"{name} {fault}" for name, fault in faults.items()])


def verify_batch(batch: BatchDirectory) -> Verification:
    folder, keys, names = batch.folder, batch.manifest.keys, list(list_sealed(batch.folder, FITS))
    copies = (name for name in (BATCH_MANIFEST, spare_of(BATCH_MANIFEST)) if not is_sound(folder, name))
    faults = dict.fromkeys(copies, "is missing or does not match its hash") | dict(
        _parquet_faults(folder, names)
    )
    done = len(batch.rows(results=False).keys() & keys)
    return Verification(len(names), done, len(keys), [f"{name} {fault}" for name, fault in faults.items()])


def _parquet_faults(folder: Folder, names: list[str]) -> Iterator[tuple[str, str]]:
    for name in names:
        if not is_intact(folder, name):
            yield name, "does not match its hash"
        elif not _readers_agree(folder.read(name)):
            yield name, "reads differently in fastparquet and pyarrow"


def _readers_agree(content: bytes) -> bool:
    first = pq.ParquetFile(pa.BufferReader(content))
    second = fastparquet.ParquetFile(io.BytesIO(content))
    if second.count() != first.metadata.num_rows:
        return False
    for number, frame in enumerate(second.iter_row_groups()):
        table = first.read_row_group(number)
        for name in table.column_names:
            ours, theirs = table[name].to_numpy(), frame[name].to_numpy()
            if not np.array_equal(ours, theirs, equal_nan=ours.dtype.kind == "f"):
                return False
    return True


def _misfits(results: Results, plan: Plan) -> Iterator[tuple[str, str]]:
    """Intact results that do not match the plan, as happens when files are copied between runs."""
    for result in results:
        task = plan.tasks[result.task]
        if list(result.replicates) != list(task.replicates) or result.sizes.sum() != len(task.chains):
            yield f"task {task.id}", "does not hold the chains that the plan gives it"
