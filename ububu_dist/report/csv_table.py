"""A result as CSV, with the JSON keys as its columns."""

import csv
import math
from typing import TYPE_CHECKING, TextIO

from ububu_dist.base.text import printable

if TYPE_CHECKING:
    from ububu_dist.ububu.multilevel.result import Result

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(result: "Result", stream: TextIO) -> None:
    columns = result.columns()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(["name", *columns])
    for name, *values in zip(result.names, *(column.tolist() for column in columns.values()), strict=True):
        writer.writerow([_as_text(name), *(value if math.isfinite(value) else "" for value in values)])


def _as_text(name: str) -> str:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    return ("'" if name.lstrip().startswith(_FORMULA_STARTS) else "") + printable(name)
