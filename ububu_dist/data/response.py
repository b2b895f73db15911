"""The response column of a regression."""

from typing import Literal

import numpy as np

from ububu_dist.data.labels import Labels, read_labels
from ububu_dist.data.numbers import Numbers
from ububu_dist.data.table import listed, quoted
from ububu_dist.errors import InputError

ResponseKind = Literal["binary", "count", "class", "real"]

_TRUTH = {
    **dict.fromkeys(("0", "no", "n", "false", "f", "nein", "falsch", "non", "faux", "falso", "failure"), 0),
    **dict.fromkeys(("1", "yes", "y", "true", "t", "ja", "wahr", "oui", "vrai", "verdadero", "success"), 1),
}


def read_response(numbers: Numbers, column: int, kind: ResponseKind) -> Labels:
    """The response column. Its `codes` hold counts or real numbers (no levels), class indices, or 0 and 1."""
    if kind in ("count", "real"):
        return Labels((), numbers.counts(column) if kind == "count" else numbers.read(column))
    labels = read_labels(numbers, column)
    return _binary(numbers, column, labels) if kind == "binary" else _classes(numbers, column, labels)


def _binary(numbers: Numbers, column: int, labels: Labels) -> Labels:
    table, levels = numbers.table, labels.levels
    truths = [_TRUTH.get(level.casefold()) for level in levels]
    if None not in truths:
        codes = np.array(truths, dtype=np.int64)[labels.codes]
        levels = tuple(levels[truths.index(bit)] if bit in truths else str(bit) for bit in (0, 1))
    elif len(levels) == 2:
        flip = truths[0] == 1 and not numbers.numeric_cells(column).all()
        codes, levels = (1 - labels.codes, levels[::-1]) if flip else (labels.codes, levels)
    else:
        rarest = np.bincount(labels.codes)[labels.codes].argmin()
        raise table.error(
            int(rarest),
            column,
            f"is among the values {listed(levels)}, but a logistic response has exactly two. "
            'Correct it, or use kind = "multinomial".',
        )
    coding = (
        f"{table.source}: in the response {quoted(table.headers[column])}, "
        f"{quoted(levels[1])} is 1 and {quoted(levels[0])} is 0."
    )
    return Labels(levels, codes, labels.notes if levels == ("0", "1") else (*labels.notes, coding))


def _classes(numbers: Numbers, column: int, labels: Labels) -> Labels:
    table = numbers.table
    place = f"{table.source}, column {quoted(table.headers[column])}"
    if len(labels.levels) < 2:
        raise InputError(f"{place}: every row has the same class. Check `response` under [model].")
    if len(labels.levels) > max(20, len(table) // 2):
        raise InputError(
            f"{place}: {len(labels.levels):,} different values in {len(table):,} rows do not look like "
            "classes. Check `response` under [model]."
        )
    numeric = numbers.numeric_cells(column)
    if 0.9 < numeric.mean() < 1:
        raise table.error(int(numeric.argmin()), column, "is text among numbered classes. Correct it.")
    return labels
