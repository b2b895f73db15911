"""Sealed files, which carry a hash of their content: Parquet in the file name, and JSON in a key."""

import datetime
import hashlib
import json
import re
import tomllib
from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ububu_dist.errors import UbubuError
from ububu_dist.store.folder import Folder

_DIGITS = 32
_SEALED_NAME = re.compile(rf"[a-z]+/[a-z0-9-]+-([0-9a-f]{{{_DIGITS}}})\.parquet")
_CHUNK_BYTES = 1 << 23


class DamagedError(UbubuError):
    """A stored file is missing, or is not what was written."""


def encode(tables: Iterable[pa.Table], schema: pa.Schema, **options: Any) -> pa.Buffer:
    """A Parquet file with one row group per table."""
    sink = pa.BufferOutputStream()
    with pq.ParquetWriter(sink, schema, **options) as writer:
        for table in tables:
            writer.write_table(table, row_group_size=max(len(table), 1))
    return sink.getvalue()


def sealed_name(stem: str, content: pa.Buffer) -> str:
    return f"{stem}-{hashlib.sha256(content).hexdigest()[:_DIGITS]}.parquet"


def write_sealed(folder: Folder, stem: str, content: pa.Buffer) -> str:
    name = sealed_name(stem, content)
    folder.write(name, content)
    return name


def list_sealed(folder: Folder, subfolder: str) -> dict[str, int]:
    """The names and sizes of a subfolder's sealed files. Other files are not ours to read or delete."""
    return {name: size for name, size in folder.sizes(subfolder).items() if _SEALED_NAME.fullmatch(name)}


def is_intact(folder: Folder, name: str) -> bool:
    match = _SEALED_NAME.fullmatch(name)
    if match is None:
        return False
    sha = hashlib.sha256()
    try:
        with folder.open(name) as stream:
            while chunk := stream.read(_CHUNK_BYTES):
                sha.update(chunk)
    except FileNotFoundError:
        return False
    return sha.hexdigest()[:_DIGITS] == match[1]


def read_sealed(folder: Folder, name: str) -> pa.Table:
    if not is_intact(folder, name):
        raise DamagedError(f"{folder.path(name)} is damaged or missing. Resuming the run recomputes it.")
    with folder.open(name) as stream:
        return pq.ParquetFile(stream).read(use_threads=False)


def set_aside(folder: Folder, name: str) -> None:
    """Keep a damaged file for inspection, under a name that no Parquet reader picks up."""
    folder.move(name, f"damaged/{name.replace('/', '-')}.damaged")


def encode_json(document: dict[str, Any]) -> bytes:
    plain = json.loads(json.dumps(document, default=_tag_date))
    return json.dumps(plain | {"sha256": _digest(plain)}, indent=1).encode() + b"\n"


def parse_json(raw: bytes) -> tuple[dict[str, Any], bool]:
    """The parsed document, and whether it matches its hash. Anything but a JSON object gives ({}, False)."""
    try:
        document = json.loads(raw)
    except (ValueError, RecursionError):
        return {}, False
    if not isinstance(document, dict):
        return {}, False
    if document.pop("sha256", None) != _digest(document):
        return document, False
    return json.loads(json.dumps(document), object_hook=_untag_date), True


def _digest(document: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()


def _tag_date(value: datetime.date | datetime.time) -> dict[str, str]:
    """A date or time in JSON form. `[model.args]` may hold TOML dates, and JSON has no such type."""
    return {"$date": value.isoformat()}


def _untag_date(table: dict[str, Any]) -> Any:
    return tomllib.loads(f"date = {table['$date']}")["date"] if list(table) == ["$date"] else table
