"""A result as CSV, with the JSON keys as its columns."""

import csv
import math
from typing import TextIO

import numpy as np

from ububu_dist.base.text import printable
from ububu_dist.store.fits import Fits
from ububu_dist.ububu.multilevel.result import Result

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(found: Result | Fits, stream: TextIO) -> None:
    """A row for each quantity. The fits of a batch have a first column, `group`, and share the others."""
    tables: dict[tuple[str, ...], Result]
    if isinstance(found, Fits):
        tables = {(label,): found[key] for key, label in found.labels.items() if key in found}
    else:
        tables = {(): found}
    columns = {group: result.columns() for group, result in tables.items()}
    header = list(dict.fromkeys(name for own in columns.values() for name in own))
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow([*["group"] * isinstance(found, Fits), "name", *header])
    for group, result in tables.items():
        own = (columns[group].get(key, np.full(len(result.names), np.nan)).tolist() for key in header)
        for name, *values in zip(result.names, *own, strict=True):
            numbers = (value if math.isfinite(value) else "" for value in values)
            writer.writerow([*map(_as_text, (*group, name)), *numbers])


def _as_text(name: str) -> str:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    return ("'" if name.lstrip().startswith(_FORMULA_STARTS) else "") + printable(name)
