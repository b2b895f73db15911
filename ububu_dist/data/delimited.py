"""CSV and other delimited text files."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from ububu_dist.data.grid import HEAD_RECORDS, Record, assemble, find_header, text_columns
from ububu_dist.data.table import Table, TableOptions, quoted
from ububu_dist.data.text import WESTERN, choose_encoding, decode
from ububu_dist.errors import InputError

_DELIMITERS = ("\t", ";", ",", "|", " ")
_COMMA_NUMBER = re.compile(r"-?[\d.]+,\d+")
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?")


def read_delimited(raw: bytes, source: str, expected: Sequence[str], options: TableOptions) -> Table:
    encoding = choose_encoding(raw, source, options.encoding)
    is_plain = encoding == "utf-8" and raw.isascii() and 0 not in raw and not raw.endswith(b"\x1a")
    data = raw if is_plain else decode(raw, source, encoding).encode()
    delimiter = _delimiter(data, source, expected, options.delimiter)
    head = list(islice(_records(data, source, delimiter), HEAD_RECORDS))
    body = find_header(head, expected)[0] + 1
    # Where a comma may be the decimal mark, 1.234 may be a whole number: it must stay text for now.
    commas = any(_COMMA_NUMBER.fullmatch(cell) for _, cells in head[body:] for cell in cells)
    typed = delimiter != ";" and options.decimal != "," and not commas and not options.as_text
    columns, lines = _regular_columns(data, head[body:], delimiter, typed) or text_columns(
        islice(_records(data, source, delimiter), body, None)
    )
    table = replace(assemble(source, head[:body], columns, lines, "line"), delimiter=delimiter)
    if encoding == WESTERN and not options.encoding:
        return table.noting("read as Windows-1252. If names look wrong, set `encoding` under [model].")
    return table


def _delimiter(data: bytes, source: str, expected: Sequence[str], declared: str | None) -> str:
    if declared is not None:
        if len(declared) != 1 or not declared.isascii() or declared in '"\r\n':
            raise InputError(f'`delimiter` is {quoted(declared)}. Give one character, such as ";" or "\\t".')
        return declared

    def merit(delimiter: str) -> tuple[bool, int, bool, int]:
        head: list[Record] = []
        # A quoting fault is reported once the delimiter is chosen; the lines above it still count.
        with suppress(InputError):
            head.extend(islice(_records(data, source, delimiter), HEAD_RECORDS))
        index, (matches, wide) = find_header(head, expected)
        # Spaces split titles and names too, so they count only if every row gets the same number of cells.
        if delimiter == " " and len({len(cells) for _, cells in head[index + 1 :] if cells}) > 1:
            return False, -1, False, 0
        splits = wide and matches > 0 and delimiter != " "
        return splits, matches, wide and delimiter != " ", -index

    return max(_DELIMITERS, key=merit)


def _records(data: bytes, source: str, delimiter: str) -> Iterator[Record]:
    text = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # After an unclosed quote, the rows below are read as part of one cell.
            if reader.line_num > line and any(_holds_rows(cell, delimiter) for cell in cells):
                raise csv.Error("a quoted cell runs over the rows below it")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {line}: {error}. Close or remove the quotation mark.") from error


def _holds_rows(cell: str, delimiter: str) -> bool:
    others = cell.splitlines()[1:]
    row = re.compile(rf"\d{re.escape(delimiter)}\S|\S{re.escape(delimiter)}-?\d")
    return bool(others) and all(row.search(line) for line in others if line)


def _regular_columns(
    data: bytes, sample: Sequence[Record], delimiter: str, typed: bool
) -> tuple[list[pa.ChunkedArray], np.ndarray] | None:
    """Columns and line numbers, parsed quickly by pyarrow. None unless each line is a row of equal width."""
    if not sample or not sample[0][1] or delimiter == " " or f'{delimiter} "'.encode() in data[:1_000_000]:
        return None
    first_line, first_cells = sample[0]
    names = [str(at) for at in range(len(first_cells))]
    types = dict.fromkeys(names, pa.string())
    if typed:
        for name, cells in zip(names, zip(*(c for _, c in sample if c), strict=False), strict=False):
            if all(map(_PLAIN_NUMBER.fullmatch, cells)):
                types[name] = pa.float64()
    try:
        parsed = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(column_names=names, skip_rows=first_line - 1, block_size=1 << 24),
            arrow_csv.ParseOptions(delimiter=delimiter),
            arrow_csv.ConvertOptions(column_types=types, null_values=[""]),
        )
    except pa.ArrowInvalid:
        return _regular_columns(data, sample, delimiter, typed=False) if typed else None
    end = len(data)
    while data[end - 1] in b"\r\n":
        end -= 1
    lines = np.arange(first_line, data.count(b"\n", 0, end) + 2)
    return (parsed.columns, lines) if len(lines) == parsed.num_rows else None
