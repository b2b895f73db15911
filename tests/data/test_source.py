import gzip
import hashlib

import pytest

from ububu_dist.data.source import digest, read_bytes
from ububu_dist.errors import InputError


@pytest.mark.parametrize("name", ["plain.csv", "packed.gz"])
def test_gzip_is_known_by_content_and_hashed_as_stored(tmp_path, name):
    path = tmp_path / name
    path.write_bytes(gzip.compress(b"x,y\n"))
    for source in (str(path), path.as_uri()):
        assert read_bytes(source) == b"x,y\n"
        assert digest(source) == hashlib.sha256(path.read_bytes()).hexdigest()


@pytest.mark.parametrize("read", [read_bytes, digest])
def test_unreadable_sources_are_input_errors(tmp_path, read):
    for source in (str(tmp_path / "absent"), (tmp_path / "absent").as_uri()):
        with pytest.raises(InputError, match="absent: no such file"):
            read(source)
    for source in ("nonsense://a/b", *[str(tmp_path)] * (read is read_bytes)):  # a folder has a digest
        with pytest.raises(InputError, match="cannot be read"):
            read(source)


def test_truncated_gzip_is_named(tmp_path):
    (tmp_path / "a").write_bytes(gzip.compress(b"x,y\n")[:-5])
    with pytest.raises(InputError, match="truncated"):
        read_bytes(str(tmp_path / "a"))
