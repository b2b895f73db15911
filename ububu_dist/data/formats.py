"""Choose a table's reader from its first bytes; file names are often wrong."""

import io
from collections.abc import Sequence

from ububu_dist.data.delimited import read_delimited
from ububu_dist.data.parquet import read_parquet, read_parquet_folder
from ububu_dist.data.source import is_folder, opened, read_bytes
from ububu_dist.data.table import Table, TableOptions
from ububu_dist.errors import InputError

_FIRST_BYTES = 4096
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old .xls or password-protected workbook",
    b"version https://git-lfs": "a Git LFS pointer",
    b"<!DOCTYPE": "a web page",
    b"<!doctype": "a web page",
    b"\xfd7zXZ": "xz-compressed",
    b"BZh9": "bzip2-compressed",
    b"\x28\xb5\x2f\xfd": "zstd-compressed",
}


def read_table(source: str, expected: Sequence[str], options: TableOptions) -> Table:
    """Read a table, or raise InputError. The `expected` column names identify header, delimiter and sheet."""
    if is_folder(source):
        return read_parquet_folder(source)
    with opened(source) as stream:
        if _is_parquet(stream.read(_FIRST_BYTES)):
            return read_parquet(stream, source)
    if _is_parquet(raw := read_bytes(source)):  # it was gzipped
        return read_parquet(io.BytesIO(raw), source)
    if raw.startswith(b"PK\x03\x04"):
        from ububu_dist.data.workbook import read_workbook

        return read_workbook(raw, source, expected, options.sheet)
    for magic, kind in _UNSUPPORTED.items():
        if raw.startswith(magic):
            raise InputError(f"{source}: this file is {kind}. Give the table as CSV, Parquet or .xlsx.")
    return read_delimited(raw, source, expected, options)


def _is_parquet(start: bytes) -> bool:
    """A text file may begin with PAR1 too, but it has no zero byte."""
    return start.startswith(b"PAR1") and 0 in start
