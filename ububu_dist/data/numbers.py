"""Cells to numbers, with either decimal mark and with spreadsheet formatting such as currency signs."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ububu_dist.base.memo import once
from ububu_dist.data.table import Table

_OTHER_MARK = {".": ",", ",": "."}
_CURRENCY = "[$€£¥₹]"
_LARGEST_COUNT = 2**53
# Regular expressions and their replacements, which remove spreadsheet formatting. They are applied in order.
_ORNAMENTS = (
    ('^="(.*)"$|^\'(.*)$', r"\1\2"),
    ("[\u2212\u2013]", "-"),
    (f" *{_CURRENCY} *| *%$", ""),
    (r"^\((.*)\)$|^([\d.,]+)-$", r"-\1\2"),
    (r"^\+", ""),
)


def _pattern(mark: str) -> str:
    group = f"[{_OTHER_MARK[mark]} '’]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})"
    return rf"^-?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"


class Numbers:
    """Reads a table's columns as numbers. An ambiguous column takes its decimal mark from the others."""

    def __init__(self, table: Table, decimal: str | None) -> None:
        self.table = table
        self._decimal = decimal
        self._fitting: dict[tuple[int, str], np.ndarray] = {}
        self._bare: dict[int, pa.ChunkedArray] = {}

    def numeric_cells(self, column: int) -> np.ndarray:
        """Which cells are a number under either decimal mark."""
        if self.table.columns[column].type != pa.string():
            return np.ones(len(self.table), dtype=bool)
        return self._fits(column, ".") | self._fits(column, ",")

    def read(self, column: int, remedy: str = "Correct it or remove the row.") -> np.ndarray:
        """A column without missing values, as finite float64."""
        cells = self.table.columns[column]
        values = self._parse(column, remedy) if cells.type == pa.string() else cells.to_numpy()
        self._refuse(~np.isfinite(values), column, "is not a finite number. Correct it or remove the row.")
        return values

    def counts(self, column: int) -> np.ndarray:
        values = self.read(column)
        wrong = (values < 0) | (values > _LARGEST_COUNT) | (values != np.floor(values))
        self._refuse(wrong, column, "is not a count (0, 1, 2, ...). Correct it or remove the row.")
        return values.astype(np.int64)

    def exposures(self, column: int) -> np.ndarray:
        values = self.read(column)
        self._refuse(
            values <= 0, column, "is not above 0, as an exposure must be. Correct it or remove the row."
        )
        return values

    def percentages(self, column: int) -> np.ndarray:
        cells = self.table.columns[column]
        if cells.type != pa.string():
            return np.zeros(len(cells), dtype=bool)
        return pc.ends_with(cells, "%").to_numpy()

    def _parse(self, column: int, remedy: str) -> np.ndarray:
        self._refuse(~self.numeric_cells(column), column, f"is not a number. {remedy}")
        mark = self._mark(column)
        self._refuse(
            ~self._fits(column, mark),
            column,
            f'is not a number with "{mark}" as the decimal mark. Use one mark throughout the column, '
            "and check `decimal` under [model].",
        )
        percent = self.percentages(column)
        if percent.any():
            self._refuse(~percent, column, "lacks the % of other cells in its column. Write them all alike.")
        self._require_one_currency(column)
        digits = pc.replace_substring_regex(self._without_ornaments(column), f"[{_OTHER_MARK[mark]} '’]", "")
        values = pc.replace_substring(digits, ",", ".").cast(pa.float64()).to_numpy()
        return values / 100 if percent.any() else values

    def _require_one_currency(self, column: int) -> None:
        signs = pc.extract_regex(self.table.columns[column], f"(?P<sign>{_CURRENCY})")
        found = pc.struct_field(signs, "sign")
        if found.null_count < len(found):
            other = pc.not_equal(found, found.drop_null()[0]).fill_null(False).to_numpy()
            self._refuse(other, column, "is in another currency than the cells above. Convert it.")

    def _mark(self, column: int) -> str:
        if mark := self._decimal or self._evidence(column):
            return mark
        bare = self._without_ornaments(column)
        doubtful = _matches(bare, "[.,]")
        # A point may group thousands only in a text file that has semicolons or decimal commas.
        if not doubtful.any() or not (_matches(bare, ",").any() or self._points_may_group()):
            return "."
        if len(self._marks_in_use()) == 1:
            return next(iter(self._marks_in_use()))
        raise self.table.error(
            int(doubtful.argmax()),
            column,
            'could have a decimal mark or a thousands separator. Set `decimal` under [model] to "." or ",".',
        )

    def _points_may_group(self) -> bool:
        delimiter = self.table.delimiter
        return delimiter == ";" or (delimiter is not None and "," in self._marks_in_use())

    def _evidence(self, column: int) -> str | None:
        """The decimal mark under which more of a column's cells are numbers. None if no cell tells."""
        if self.table.columns[column].type != pa.string():
            values = self.table.columns[column]
            return "." if pc.any(pc.not_equal(values, pc.floor(values))).as_py() else None
        balance = int(self._fits(column, ".").sum()) - int(self._fits(column, ",").sum())
        if balance == 0 and (self._fits(column, ".") == self._fits(column, ",")).all():
            return None
        return "." if balance >= 0 else ","

    @once
    def _marks_in_use(self) -> set[str]:
        return {mark for column in range(len(self.table.columns)) if (mark := self._evidence(column))}

    def _fits(self, column: int, mark: str) -> np.ndarray:
        if (column, mark) not in self._fitting:
            self._fitting[column, mark] = _matches(self._without_ornaments(column), _pattern(mark))
        return self._fitting[column, mark]

    def _without_ornaments(self, column: int) -> pa.ChunkedArray:
        if column not in self._bare:
            cells = self.table.columns[column]
            if _matches(cells, r"[^-\d.,eE]|-$").any():
                cells = pc.replace_substring_regex(cells, r"\p{No}", "?")  # Or NFKC would make 10² into 102.
                cells = pc.utf8_normalize(cells, "NFKC")
                for pattern, replacement in _ORNAMENTS:
                    cells = pc.replace_substring_regex(cells, pattern, replacement)
            self._bare[column] = cells
        return self._bare[column]

    def _refuse(self, wrong: np.ndarray, column: int, complaint: str) -> None:
        if wrong.any():
            raise self.table.error(int(wrong.argmax()), column, complaint)


def _matches(cells: pa.ChunkedArray, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).fill_null(False).to_numpy()
