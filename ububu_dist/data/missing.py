"""Missing values: an error, unless the job asks to drop their rows."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ububu_dist.data.table import Table
from ububu_dist.errors import InputError

_MARKERS = ("na", "n/a", "n.a.", "nan", "null", "#n/a", "<na>", "nat", "\\n", "?", ".", "-", "–", "—")
DROP_REMEDY = "Fill it in, or set `drop_missing = true` under [model] to drop such rows."


def complete_rows(table: Table, columns: Iterable[int], drop: bool, remedy: str = DROP_REMEDY) -> Table:
    """The rows that have a value in each of `columns`. Unless `drop`, a missing value raises InputError."""
    incomplete = np.zeros(len(table), dtype=bool)
    for column in columns:
        missing = is_missing(table.columns[column])
        if missing.all():
            raise table.error(
                0, column, "is a missing value, as is the whole column. Fill it in or remove it."
            )
        if missing.any() and not drop:
            raise table.error(int(missing.argmax()), column, f"is a missing value. {remedy}")
        incomplete |= missing
    if incomplete.all():
        raise InputError(f"{table.source}: every row has a missing value. Fill them in or use fewer columns.")
    return table.without(incomplete, "with missing values")


def is_missing(column: pa.ChunkedArray) -> np.ndarray:
    missing = column.is_null(nan_is_null=True)
    if column.type == pa.string():
        missing = pc.or_(missing, pc.is_in(pc.utf8_lower(column), pa.array(_MARKERS)))
    return missing.to_numpy()
