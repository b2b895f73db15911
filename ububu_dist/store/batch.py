"""The directory of a batch of fits: batch.json, and a row of Parquet for each fit that has ended.

A row is written as soon as its fit ends, so a killed driver loses none. Small files are then merged.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Literal, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import BaseModel, ConfigDict, ValidationError

from ububu_dist.errors import InputError
from ububu_dist.job.options import Job
from ububu_dist.store.columns import table_of
from ububu_dist.store.folder import Folder
from ububu_dist.store.manifest import BATCH_MANIFEST, as_document
from ububu_dist.store.sealed import (
    DamagedError,
    encode,
    encode_json,
    list_sealed,
    parse_json,
    sealed_name,
    set_aside,
    write_sealed,
)
from ububu_dist.store.spares import SPARE, spare_of, write_both

BATCH_FORMAT = 1
FITS = "fits"
_SMALL_BYTES, _MOST_SMALL = 1 << 22, 32  # files below this size are merged once there are this many
_READS = 4  # attempts to read a directory whose driver is merging its files

Purpose = Literal["estimates", "folds"]


class BatchManifest(BaseModel):
    model_config = ConfigDict(frozen=True)

    format: int = BATCH_FORMAT
    version: str  # of ububu-dist, when the batch was last run
    purpose: Purpose
    job: Job
    keys: tuple[str, ...]  # of the latest call, in its order, as from `encode_key`
    notes: tuple[str, ...] = ()  # how the data was read


class FitRow(NamedTuple):
    """How one fit ended.

    Attributes:
        key: As from `encode_key`.
        identity: JSON by which its model is recognised. If it is empty, a later call runs the fit again.
        failure: Its message, or empty if it gave a result.
        warnings: The codes of its result's warnings, separated by spaces.
        structure, content: Its result, as from `base.encoding.encode`.
        serial: Of two rows with one key, the one with the greater serial is the later.
    """

    key: str
    identity: str = ""
    failure: str = ""
    warnings: str = ""
    structure: str = ""
    content: bytes = b""
    serial: int = 0


_SCHEMA = pa.schema(zip(FitRow._fields, [*[pa.string()] * 5, pa.binary(), pa.int64()], strict=True))


def read_batch_manifest(folder: Folder) -> BatchManifest | None:
    """Read batch.json, or its spare. None if there is no batch. Raises DamagedError if neither is intact."""
    found = False
    for name in (BATCH_MANIFEST, spare_of(BATCH_MANIFEST)):
        with suppress(FileNotFoundError, ValidationError):
            (document, intact), found = parse_json(folder.read(name)), True
            if intact and document["format"] > BATCH_FORMAT:
                raise InputError(f"{folder.location} was written by a later version. Upgrade ububu-dist.")
            if intact:
                return BatchManifest.model_validate(document)
    if found:
        raise DamagedError(
            f"{folder.path(BATCH_MANIFEST)} and its spare are damaged, were edited, or are not from ububu. "
            "Restore one from a copy, or use a new directory."
        )
    return None


class BatchDirectory:
    """A stored batch. Any process may read it, but only the holder of the lock (`claim`) may write to it.

    Attributes:
        damaged: The files that the latest call of `rows` had to leave out.
    """

    def __init__(self, folder: Folder, manifest: BatchManifest) -> None:
        self.folder, self.manifest = folder, manifest
        self.damaged: list[str] = []
        self._serial = 0
        self._small: list[str] = []

    def rows(self, results: bool = True) -> dict[str, FitRow]:
        """The latest row for each key, even one that the manifest lacks. `results` are most of their size."""
        for _ in range(_READS):
            with suppress(FileNotFoundError):
                self.damaged, names = [], list_sealed(self.folder, FITS)
                every = self._read(names)
                return _latest(
                    every if results else (row._replace(structure="", content=b"") for row in every)
                )
        raise DamagedError(f"The files in {self.folder.path(FITS)} keep vanishing. Try again.")

    def begin(self, keys: Sequence[str]) -> dict[str, FitRow]:
        """Store the manifest with these keys, and set damaged files aside. Returns `rows(results=False)`."""
        self.manifest = self.manifest.model_copy(update={"keys": tuple(keys)})
        write_both(self.folder, BATCH_MANIFEST, encode_json(as_document(self.manifest)))
        for subfolder in ("", SPARE, FITS):
            self.folder.delete_unfinished(subfolder)
        rows = self.rows(results=False)
        for name in self.damaged:
            set_aside(self.folder, name)
        self._serial = max((row.serial for row in rows.values()), default=0)
        self._small = [name for name, size in list_sealed(self.folder, FITS).items() if size < _SMALL_BYTES]
        return rows

    def add(self, rows: Sequence[FitRow]) -> None:
        if rows:
            self._serial += 1
            self._write([row._replace(serial=self._serial) for row in rows])
        if len(self._small) >= _MOST_SMALL:
            self.merge()

    def merge(self) -> None:
        """Replace the small files by one."""
        if len(self._small) > 1:
            names, self._small, self.damaged = self._small, [], []
            merged = self._write(list(_latest(self._read(names)).values()))
            for name in set(names) - {merged, *self.damaged}:
                self.folder.delete(name)

    def _write(self, rows: Sequence[FitRow]) -> str:
        content = encode([table_of(list(zip(*rows, strict=True)), _SCHEMA)], _SCHEMA, use_dictionary=False)
        name = write_sealed(self.folder, f"{FITS}/rows", content)
        self._small += [name] * (len(content) < _SMALL_BYTES)
        return name

    def _read(self, names: Iterable[str]) -> Iterator[FitRow]:
        for name in names:
            content = pa.py_buffer(self.folder.read(name))
            if sealed_name(f"{FITS}/rows", content) != name:
                self.damaged.append(name)
                continue
            table = pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
            yield from (FitRow(**row) for row in table.to_pylist())


def open_stored_batch(
    location: str | os.PathLike[str], purpose: Purpose | None = "estimates"
) -> BatchDirectory | None:
    """The batch in a directory, or None. Raises InputError if it has another `purpose` than that given."""
    if (manifest := read_batch_manifest(folder := Folder(location))) is None:
        return None
    if purpose not in (None, manifest.purpose):
        raise InputError(
            f"{folder.location} holds the folds of a cross-validation. To finish it or to read it, repeat "
            "the call or the command that began it."
        )
    return BatchDirectory(folder, manifest)


def _latest(rows: Iterable[FitRow]) -> dict[str, FitRow]:
    latest: dict[str, FitRow] = {}
    for row in rows:
        if row.serial >= latest.get(row.key, row).serial:
            latest[row.key] = row
    return latest
