import gzip
import struct

import pytest

from ububu_dist.data.idx import read_idx
from ububu_dist.errors import InputError

SHORTS = struct.pack(">4B2I6h", 0, 0, 0x0B, 2, 2, 3, 1, -2, 3, 400, 5, 6)


@pytest.mark.parametrize("raw", [SHORTS, gzip.compress(SHORTS)], ids=["plain", "gzip"])
def test_big_endian_values_keep_their_shape(tmp_path, raw):
    (tmp_path / "a").write_bytes(raw)
    array = read_idx(str(tmp_path / "a"))
    assert array.tolist() == [[1, -2, 3], [400, 5, 6]]
    assert array.dtype.isnative


@pytest.mark.parametrize(
    ("raw", "message"),
    [(SHORTS[:-1], "truncated"), (SHORTS[:6], "truncated"), (SHORTS + b"x", "too long"), (b"x,y\n", "magic")],
)
def test_damage_is_named(tmp_path, raw, message):
    (tmp_path / "a").write_bytes(raw)
    with pytest.raises(InputError, match=message):
        read_idx(str(tmp_path / "a"))


def test_mnist_test_set(shared_data):
    assert read_idx(str(shared_data / "mnist/t10k-images-idx3-ubyte.gz")).shape == (10_000, 28, 28)
    assert read_idx(str(shared_data / "mnist/t10k-labels-idx1-ubyte.gz"))[:5].tolist() == [7, 2, 1, 0, 4]
