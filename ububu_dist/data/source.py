"""Read the bytes of a source, which is a local path or any URI that pyarrow.fs opens."""

import gzip
import hashlib
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from ububu_dist.errors import InputError

_GZIP_MAGIC = b"\x1f\x8b"
_CHUNK_BYTES = 1 << 22


def read_bytes(source: str) -> bytes:
    """The content of a source, decompressed if it is gzipped, whatever its name."""
    with _opened(source) as stream:
        raw = stream.read()
    if not raw.startswith(_GZIP_MAGIC):
        return raw
    try:
        return gzip.decompress(raw)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"{source}: the gzip data is truncated or damaged ({error}). Copy or download the file again."
        ) from error


def digest(source: str) -> str:
    """The SHA-256 of the bytes as stored, in hexadecimal."""
    sha = hashlib.sha256()
    with _opened(source) as stream:
        while chunk := stream.read(_CHUNK_BYTES):
            sha.update(chunk)
    return sha.hexdigest()


@contextmanager
def _opened(source: str) -> Iterator[BinaryIO]:
    try:
        with _open_uri(source) if "://" in source else open(source, "rb") as stream:
            yield stream
    except FileNotFoundError as error:
        raise InputError(
            f"{source}: no such file. Check the path; in a job file it is relative to that file."
        ) from error
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{source}: cannot be read ({cause}). Give a readable file.") from error


def _open_uri(uri: str) -> BinaryIO:
    from pyarrow import fs

    filesystem, path = fs.FileSystem.from_uri(uri)
    # By default, pyarrow would decompress by file name and change the digest.
    return filesystem.open_input_stream(path, compression=None)
