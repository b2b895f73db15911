"""Parquet files, and folders of them. They are read one row group at a time."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ububu_dist.data.grid import assemble
from ububu_dist.data.source import folder_files, located
from ububu_dist.data.table import Table, listed
from ububu_dist.errors import InputError


def read_parquet(stream: Any, source: str) -> Table:
    """Read one file, from a stream that can seek."""
    with _readable(source):
        file = pq.ParquetFile(stream)
        return _table(source, file.schema_arrow, file.iter_batches())


def read_parquet_folder(source: str) -> Table:
    """Read the files in and below a folder, in order of name. A subfolder `year=2020` adds a column."""
    from pyarrow import dataset

    (filesystem, root), schemas = located(source), {}
    for name in folder_files(source):
        with _readable(f"{source}/{name}"):
            schemas[name] = pq.read_schema(f"{root}/{name}", filesystem=filesystem)
    if not schemas:
        raise InputError(f"{source}: the folder has no files. Give a folder of Parquet files, or one file.")
    first, *others = schemas
    for name in others:
        if differing := set(schemas[name].names) ^ set(schemas[first].names):
            raise InputError(
                f"{source}: only one of {first} and {name} has the columns {listed(sorted(differing))}. "
                "Give every file the same columns."
            )
    paths = [f"{root}/{name}" for name in schemas]
    options = {"filesystem": filesystem, "partitioning": "hive", "partition_base_dir": root}
    with _readable(source):
        found = [dataset.dataset(paths, **options).schema, *schemas.values()]
        schema = pa.unify_schemas(found, promote_options="permissive")
        return _table(source, schema, dataset.dataset(paths, schema, **options).to_batches(use_threads=False))


@contextmanager
def _readable(source: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{source}: not a readable Parquet file or table ({error}). Write it again, or move it away."
        ) from error


def _table(source: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> Table:
    pieces = [list(map(_numbers_or_text, batch.columns)) for batch in batches]
    columns = [pa.chunked_array(each) for each in zip(*pieces, strict=True)]
    return assemble(source, [(0, schema.names)], columns, np.arange(len(columns and columns[0])) + 1, "row")


def _numbers_or_text(column: pa.Array) -> pa.Array:
    kind = column.type
    if pa.types.is_integer(kind):
        with suppress(pa.ArrowInvalid):  # long IDs stay text, since as floats two of them may be equal
            return column.cast(pa.float64())
    elif pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return column.cast(pa.float64(), safe=False)
    try:
        return column.cast(pa.string())
    except pa.ArrowException:
        # Lists, structs and raw bytes are no use as features, but must not stop the other columns.
        return pa.array([str(value) for value in column.to_pylist()], pa.string())
