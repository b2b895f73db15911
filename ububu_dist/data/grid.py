"""Rows of text cells to a table: where the header is, and which rows are not data."""

import re
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice, zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ububu_dist.data.missing import is_missing
from ububu_dist.data.table import Table, name_key, tidy
from ububu_dist.errors import InputError

Record = tuple[int, list[str]]
"""A line number and the cells that start on it."""

HEAD_RECORDS = 100
_BATCH_RECORDS = 10_000
_SUMMARY = re.compile(
    r"(?i)(grand |sub)?(totals?|totale|totaal|sum|summe|suma|gesamt|average|mean)( *[:(].*)?"
)


def find_header(head: Sequence[Record], expected: Sequence[str]) -> tuple[int, tuple[int, bool]]:
    """The index of the header in `head`, and its score: (expected names found, whether the row is wide).

    The header is the first record with the best score. A wide row fills about as many cells as a typical one.
    """
    wanted = {name_key(name) for name in expected}
    widths = [sum(bool(cell.strip()) for cell in cells) for _, cells in head]
    # A header is one cell short of its rows when it leaves an index column unnamed.
    wide = max(2, statistics.median_low([width for width in widths if width] or [0]) - 1)
    scores = [
        (len(wanted.intersection(map(name_key, cells))), width >= wide)
        for (_, cells), width in zip(head, widths, strict=True)
    ]
    best = max(scores, default=(0, False))
    return (scores.index(best) if scores else 0), best


def text_columns(records: Iterable[Record]) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """The records as columns, with short rows padded by nulls, and each record's line number."""
    records = iter(records)
    lines: list[int] = []
    chunks: list[list[pa.Array]] = []
    # Batches keep a large file from ever being held as Python strings.
    while batch := list(islice(records, _BATCH_RECORDS)):
        columns = list(zip_longest(*(cells for _, cells in batch)))
        chunks += [[pa.nulls(len(lines), pa.string())] for _ in columns[len(chunks) :]]
        for chunk, cells in zip_longest(chunks, columns, fillvalue=[None] * len(batch)):
            chunk.append(pa.array(cells, pa.string()))
        lines += [line for line, _ in batch]
    return [pa.chunked_array(chunk) for chunk in chunks], np.array(lines, dtype=np.int64)


def assemble(
    source: str, top: Sequence[Record], columns: Sequence[pa.ChunkedArray], lines: np.ndarray, unit: str
) -> Table:
    """Build a table, dropping blank rows, repeated headers, remarks and totals.

    `top` is the header and the records above it. `unit` is "line" or "row", for messages.
    """
    if not top or not columns:
        raise InputError(f"{source}: the file has no data. It needs a header row and rows below it.")
    header_line, header = top[-1]
    blank = pa.chunked_array([pa.nulls(len(lines), pa.string())])
    pairs = zip_longest(map(tidy, header), map(_trimmed, columns))
    named = [(name or "", blank if column is None else column) for name, column in pairs]
    kept = [(name, column) for name, column in named if name or column.null_count < len(lines)]
    table = Table(source, tuple(n for n, _ in kept), tuple(c for _, c in kept), lines, unit)
    if len(table.headers) == len(header) + 1 and _is_row_names(table):
        table = replace(table, headers=("", *table.headers[:-1]))
        table = table.noting("the header is one cell short, so the first column was taken as row names.")
    if any(cell.strip() for _, cells in top[:-1] for cell in cells):
        table = table.noting(f"took {unit} {header_line} as the header and skipped the text above it.")
    table = table.without(_filled(table) == 0, None)
    if len(table):
        table = table.without(_repeated_headers(table), "repeating the header")
        table = table.without(_remarks(table), "holding a remark and no data")
    while len(table) > 1 and _ends_with_summary(table):
        table = table.without(table.lines == table.lines[-1], "of totals")
    if not len(table):
        raise InputError(f"{source}: the file has no data. It needs rows below the header.")
    _refuse_units_row(table)
    return table


def _trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if column.type != pa.string():
        return column
    column = pc.utf8_trim(column, " \t\r\n\xa0\u2009\u202f\u3000\u200b\ufeff")
    return pc.if_else(pc.equal(column, ""), None, column)


def _is_row_names(table: Table) -> bool:
    """Whether the first column holds distinct row names with no header cell, as R's write.table writes."""
    first = table.columns[0].drop_null().cast(pa.string())
    if not all(table.headers[:-1]) or not pc.count_distinct(first).as_py() == len(first) > 1:
        return False
    if table.columns[0].null_count != table.columns[-1].null_count:
        return False
    if pc.all(pc.match_substring_regex(first, r"^\d{1,9}$")).as_py():
        return bool((np.diff(first.cast(pa.int64()).to_numpy()) > 0).all())
    return bool(pc.all(pc.match_substring_regex(first, r"^\pL")).as_py())


def _filled(table: Table) -> np.ndarray:
    count = np.zeros(len(table), dtype=np.int32)
    for column in table.columns:
        count += column.is_valid().to_numpy() if column.null_count else 1
    return count


def _repeated_headers(table: Table) -> np.ndarray:
    same = np.ones(len(table), dtype=bool)
    for header, column in zip(table.headers, table.columns, strict=True):
        if column.type != pa.string() or not same.any():
            return np.zeros_like(same)
        if header:
            same &= pc.equal(column, header).fill_null(False).to_numpy()
    return same


def _remarks(table: Table) -> np.ndarray:
    """Rows with only a first cell that is a comment, a Markdown code fence, or a note under the table."""
    first = table.columns[0]
    if len(table.columns) < 2 or first.type != pa.string():
        return np.zeros(len(table), dtype=bool)
    alone = _filled(table) == 1
    comment = pc.match_substring_regex(first, "^(#|```)").fill_null(False).to_numpy()
    words = pc.match_substring_regex(first, r"\pL{2}.*[ :]|[ :].*\pL{2}").fill_null(False).to_numpy()
    below = np.logical_and.accumulate((alone & words)[::-1])[::-1]
    return below | (alone & comment)


def _ends_with_summary(table: Table) -> bool:
    """Whether the last row starts with a word such as Total, which no other row has there."""
    for at, column in enumerate(table.columns):
        if cell := table.cell(len(table) - 1, at):
            return bool(_SUMMARY.fullmatch(cell)) and pc.sum(pc.equal(column, cell)).as_py() == 1
    return False


def _refuse_units_row(table: Table) -> None:
    """Raise InputError if the first row has words above numbers and no digit, as a row of units does."""
    first, *below = (
        [table.cell(row, at) for at in range(len(table.columns))] for row in range(min(4, len(table)))
    )
    if len(below) < 3 or re.search(r"\d", "".join(first)):
        return
    for at in range(len(first)):
        numeric = all(re.fullmatch(r"[-\d.,]*\d", row[at]) for row in below)
        if numeric and not is_missing(table.columns[at][:1])[0]:
            raise table.error(
                0, at, "is not a number. If this row holds units or a second header, remove it."
            )
