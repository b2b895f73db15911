"""IDX files, the format of MNIST."""

import math

import numpy as np

from ububu_dist.data.source import read_bytes
from ububu_dist.errors import InputError

_DTYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


def read_idx(source: str) -> np.ndarray:
    """The array in an IDX file, gzipped or not, with its stored shape and element type."""
    raw = read_bytes(source)
    if len(raw) < 4 or raw[:2] != b"\0\0" or raw[2] not in _DTYPES or raw[3] == 0:
        raise InputError(
            f"{source}: not an IDX file: it starts with {raw[:4]!r}, which is no IDX magic number. "
            "Give a file such as train-images-idx3-ubyte.gz."
        )
    dtype, rank = np.dtype(_DTYPES[raw[2]]), raw[3]
    start = 4 + 4 * rank
    shape = [int.from_bytes(raw[at : at + 4], "big") for at in range(4, start, 4)]
    size = start + math.prod(shape) * dtype.itemsize
    if len(raw) != size:
        fault = "truncated" if len(raw) < size else "too long"
        raise InputError(
            f"{source}: the file is {fault}: its header calls for {size:,} bytes and it has {len(raw):,}. "
            "Copy or download it again."
        )
    return np.frombuffer(raw, dtype, offset=start).reshape(shape).astype(dtype.newbyteorder("="))
