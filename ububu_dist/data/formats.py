"""Choose a table's reader from its first bytes; file names are often wrong."""

from collections.abc import Sequence

from ububu_dist.data.delimited import read_delimited
from ububu_dist.data.source import read_bytes
from ububu_dist.data.table import Table, TableOptions
from ububu_dist.errors import InputError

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
    raw = read_bytes(source)
    if raw.startswith(b"PAR1") and 0 in raw:
        from ububu_dist.data.parquet import read_parquet

        return read_parquet(raw, source)
    if raw.startswith(b"PK\x03\x04"):
        from ububu_dist.data.workbook import read_workbook

        return read_workbook(raw, source, expected, options.sheet)
    for magic, kind in _UNSUPPORTED.items():
        if raw.startswith(magic):
            raise InputError(f"{source}: this file is {kind}. Give the table as CSV, Parquet or .xlsx.")
    return read_delimited(raw, source, expected, options)
