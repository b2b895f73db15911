"""Convert between NumPy and Arrow by their buffers. `pyarrow.array` imports pandas, which takes 0.3 s."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa


def table_of(columns: Sequence[Any], schema: pa.Schema) -> pa.Table:
    return pa.Table.from_arrays(list(map(column, columns, schema.types)), schema=schema)


def column(values: Any, kind: pa.DataType) -> pa.Array:
    """An Arrow array of numbers, strings or bytes, none of them missing. An Arrow array is returned as is."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if kind in (pa.string(), pa.binary()):
        cells = [cell.encode() if isinstance(cell, str) else cell for cell in values]
        ends = np.cumsum([0, *map(len, cells)], dtype=np.int32)
        return pa.Array.from_buffers(
            kind, len(cells), [None, pa.py_buffer(ends), pa.py_buffer(b"".join(cells))]
        )
    numbers = np.ascontiguousarray(values)
    own = pa.Array.from_buffers(
        pa.from_numpy_dtype(numbers.dtype), len(numbers), [None, pa.py_buffer(numbers)]
    )
    return own.cast(kind)


def picked(values: Sequence[Any], kind: pa.DataType, places: np.ndarray) -> pa.Array:
    return column(values, kind).take(column(places, pa.int64()))


def numbers(table: pa.Table, name: str) -> np.ndarray:
    return np.from_dlpack(pa.concat_arrays(table[name].chunks))
