"""Excel workbooks (.xlsx)."""

import io
import warnings
from collections.abc import Sequence

import openpyxl

from ububu_dist.data.grid import HEAD_RECORDS, Record, assemble, find_header, text_columns
from ububu_dist.data.table import Table, listed, name_key, quoted
from ububu_dist.errors import InputError


def read_workbook(raw: bytes, source: str, expected: Sequence[str], sheet: str | None) -> Table:
    sheets = _sheets(raw, source)
    name = _best_sheet(sheets, source, expected) if sheet is None else _named_sheet(sheets, source, sheet)
    records = sheets[name]
    body = find_header(records[:HEAD_RECORDS], expected)[0] + 1
    table = assemble(source, records[:body], *text_columns(records[body:]), "row")
    if sheet is None and len(sheets) > 1:
        return table.noting(f"read the sheet {quoted(name)}. Set `sheet` under [model] for another.")
    return table


def _sheets(raw: bytes, source: str) -> dict[str, list[Record]]:
    sheets = {}
    try:
        # openpyxl warns about styles and extensions, which do not affect values.
        with warnings.catch_warnings(action="ignore"):
            for sheet in openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets:
                # Some writers record too small a range, which would cut rows off.
                sheet.reset_dimensions()
                sheets[sheet.title] = [
                    (number, ["" if value is None else str(value) for value in row])
                    for number, row in enumerate(sheet.iter_rows(values_only=True), start=1)
                ]
    except Exception as error:  # A damaged archive fails in zipfile, zlib, the XML parser or openpyxl.
        raise InputError(
            f"{source}: not a readable .xlsx workbook ({error}). Unzip it if it is an archive, "
            "or save it again as .xlsx or CSV."
        ) from error
    return sheets


def _best_sheet(sheets: dict[str, list[Record]], source: str, expected: Sequence[str]) -> str:
    scores = {name: find_header(records[:HEAD_RECORDS], expected)[1] for name, records in sheets.items()}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]][0]:
        raise InputError(
            f"{source}: the sheets {listed(best)} could each be the data. Set `sheet` under [model]."
        )
    return best[0]


def _named_sheet(sheets: dict[str, list[Record]], source: str, sheet: str) -> str:
    for name in sheets:
        if name_key(sheet) == name_key(name):
            return name
    raise InputError(
        f"{source}: no sheet {quoted(sheet)}. Set `sheet` under [model] to one of {listed([*sheets])}."
    )
