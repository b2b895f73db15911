"""A table that records each row's place in its file, and the options for reading a table."""

from __future__ import annotations

import difflib
import json
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ububu_dist.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

# Terminal colour codes, control characters, zero-width spaces and text-direction overrides.
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f-\x9f\u200b\u202a-\u202e\ufeff]")


@dataclass(frozen=True)
class TableOptions:
    """The job keys that say how a table was saved. None means: find out from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    as_text: bool = False  # keep the spelling of numbers, which may be labels


@dataclass(frozen=True)
class Table:
    """Columns of float64 or of trimmed text, in which an empty cell is null."""

    source: str
    headers: tuple[str, ...]
    columns: tuple[pa.ChunkedArray, ...]
    lines: np.ndarray
    """The line or row of the file that each row came from."""
    unit: str = "line"
    delimiter: str | None = None
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, name: str) -> int | None:
        """The index of the column with this name, else of one that differs in case or spacing, or None."""
        for normal in (tidy, name_key):
            wanted = normal(name)
            found = [at for at, header in enumerate(self.headers) if header and normal(header) == wanted]
            if len(found) > 1:
                raise InputError(
                    f"{self.source}: columns {found[0] + 1} and {found[1] + 1} are both named "
                    f"{quoted(name)}. Rename or remove one."
                )
            if found:
                return found[0]
        return None

    def require(self, name: str, purpose: str) -> int:
        """Like `find`, but a missing column raises an InputError whose message includes `purpose`."""
        if (column := self.find(name)) is not None:
            return column
        near = difflib.get_close_matches(name, self.headers, n=1)
        remedy = (
            f"Did you mean {quoted(near[0])}?"
            if near
            else "The file needs a header row with that name; if it is split wrongly, set `delimiter`."
        )
        raise InputError(
            f"{self.source}: no column {quoted(name)} ({purpose}) among {listed(self.headers)}. {remedy}"
        )

    def cell(self, row: int, column: int) -> str:
        value = self.columns[column][int(row)].as_py()
        return number_text(value) if isinstance(value, float) else value or ""

    def error(self, row: int, column: int, complaint: str) -> InputError:
        """An error that gives a cell's place and content, followed by `complaint`."""
        name = quoted(self.headers[column]) if self.headers[column] else column + 1
        return InputError(
            f"{self.source}, {self.unit} {self.lines[row]}, column {name}: "
            f"{quoted(self.cell(row, column))} {complaint}"
        )

    def noting(self, note: str) -> Table:
        return replace(self, notes=(*self.notes, f"{self.source}: {note}"))

    def without(self, rows: np.ndarray, what: str | None) -> Table:
        """Drop the rows where `rows` is true, and note "dropped N rows `what`" unless `what` is None."""
        if not rows.any():
            return self
        keep = ~rows
        rest = replace(self, columns=tuple(c.filter(keep) for c in self.columns), lines=self.lines[keep])
        if what is None:
            return rest
        lines = self.lines[rows]
        shown = ", ".join(map(str, lines[:5])) + (", ..." if len(lines) > 5 else "")
        count = "1 row" if len(lines) == 1 else f"{len(lines):,} rows"
        return rest.noting(f"dropped {count} {what} ({self.unit} {shown}).")


def tidy(text: str) -> str:
    """The text with invisible characters removed, and with whitespace and Unicode form normalised."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


def name_key(text: str) -> str:
    """A column name in a form for comparison, which ignores case, spaces and underscores."""
    return re.sub("[ _]", "", unicodedata.normalize("NFKC", tidy(text))).casefold()


def number_text(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0")


def quoted(text: str) -> str:
    """A user's text for a message: shortened, in quotes, with control characters escaped."""
    return json.dumps(text if len(text) <= 60 else text[:57] + "...", ensure_ascii=False)


def listed(texts: Sequence[str], most: int = 8) -> str:
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(map(quoted, texts[:most])) + more
