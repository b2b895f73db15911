"""Parquet files."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ububu_dist.data.grid import assemble
from ububu_dist.data.table import Table
from ububu_dist.errors import InputError


def read_parquet(raw: bytes, source: str) -> Table:
    try:
        stored = pq.ParquetFile(pa.BufferReader(raw)).read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source}: not a readable Parquet file ({error}). Write it again.") from error
    columns = [_numbers_or_text(column) for column in stored.columns]
    return assemble(source, [(0, stored.column_names)], columns, np.arange(1, len(stored) + 1), "row")


def _numbers_or_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = column.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return column.cast(pa.float64(), safe=False)
    try:
        return column.cast(pa.string())
    except pa.ArrowException:
        # Lists, structs and raw bytes are no use as features, but must not stop the other columns.
        return pa.chunked_array([[str(value) for value in column.to_pylist()]], pa.string())
