"""Named arrays of any shape and dtype as one flat Parquet table, bit for bit."""

import json
from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa

from ububu_dist.store.columns import table_of
from ububu_dist.store.sealed import encode

_SCHEMA = pa.schema(
    [("name", pa.string()), ("dtype", pa.string()), ("shape", pa.string()), ("data", pa.binary())]
)
_PIECE_BYTES = 1 << 24


def encode_arrays(arrays: Mapping[str, np.ndarray]) -> pa.Buffer:
    return encode(_pieces(arrays), _SCHEMA, compression="none", use_dictionary=False, write_statistics=False)


def decode_arrays(table: pa.Table) -> dict[str, np.ndarray]:
    content: dict[tuple[str, str, str], bytearray] = {}
    for name, dtype, shape, piece in zip(*table.columns, strict=True):
        content.setdefault((name.as_py(), dtype.as_py(), shape.as_py()), bytearray()).extend(piece.as_py())
    return {
        name: np.frombuffer(raw, dtype).reshape(json.loads(shape))
        for (name, dtype, shape), raw in content.items()
    }


def _pieces(arrays: Mapping[str, np.ndarray]) -> Iterator[pa.Table]:
    for name, value in arrays.items():
        array = np.asarray(value)
        raw = array.tobytes()
        for start in range(0, max(len(raw), 1), _PIECE_BYTES):
            row = (name, array.dtype.str, json.dumps(array.shape), raw[start : start + _PIECE_BYTES])
            yield table_of([[cell] for cell in row], _SCHEMA)
