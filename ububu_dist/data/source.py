"""Read a source, which is a local path or any URI that pyarrow.fs opens."""

import gzip
import hashlib
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from ububu_dist.errors import InputError

_GZIP_MAGIC = b"\x1f\x8b"
_CHUNK_BYTES = 1 << 22


def read_bytes(source: str) -> bytes:
    """The content of a source, decompressed if it is gzipped, whatever its name."""
    with opened(source) as stream:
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
    """The SHA-256 of the bytes as stored, in hexadecimal. A folder's is of its files' names and hashes."""
    sha = hashlib.sha256()
    if is_folder(source):
        sha.update(repr([(name, digest(f"{source}/{name}")) for name in folder_files(source)]).encode())
        return sha.hexdigest()
    with opened(source) as stream:
        while chunk := stream.read(_CHUNK_BYTES):
            sha.update(chunk)
    return sha.hexdigest()


def is_folder(source: str) -> bool:
    if "://" not in source:
        return os.path.isdir(source)
    with _explained(source):
        filesystem, path = located(source)
        return filesystem.get_file_info(path).type.name == "Directory"


def folder_files(source: str) -> list[str]:
    """The sorted names of the files in and below a folder, except those that begin with "." or "_"."""
    from pyarrow import fs

    with _explained(source):
        filesystem, root = located(source)
        found = filesystem.get_file_info(fs.FileSelector(root, recursive=True))
    names = (each.path[len(root) + 1 :] for each in found if each.is_file)
    return sorted(name for name in names if not any(part[0] in "._" for part in name.split("/")))


def located(source: str) -> tuple[Any, str]:
    """The pyarrow file system that holds a source, and the source's path there."""
    from pyarrow import fs

    if "://" not in source:
        return fs.LocalFileSystem(), os.path.abspath(source)
    filesystem, path = fs.FileSystem.from_uri(source)
    return filesystem, path.rstrip("/")


@contextmanager
def opened(source: str) -> Iterator[BinaryIO]:
    """A file's bytes as stored, as a stream that can seek. Raises InputError if it cannot be read."""
    with _explained(source), _open_uri(source) if "://" in source else open(source, "rb") as stream:
        yield stream


@contextmanager
def _explained(source: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(
            f"{source}: no such file. Check the path; in a job file it is relative to that file."
        ) from error
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{source}: cannot be read ({cause}). Give a readable file.") from error


def _open_uri(uri: str) -> BinaryIO:
    filesystem, path = located(uri)
    return filesystem.open_input_file(path)
