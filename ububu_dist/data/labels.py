"""Cells to labels: the levels of a category, the classes of a response, the names of teams."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ububu_dist.data.numbers import Numbers
from ububu_dist.data.table import listed, number_text, tidy


@dataclass(frozen=True)
class Labels:
    levels: tuple[str, ...]
    codes: np.ndarray
    """For each row, an index into `levels`."""
    notes: tuple[str, ...] = ()


def read_labels(numbers: Numbers, column: int) -> Labels:
    """The labels in a column without missing values, sorted as numbers if they all are."""
    if numbers.numeric_cells(column).all():
        values, codes = np.unique(numbers.read(column), return_inverse=True)
        return Labels(tuple(map(number_text, values)), codes.astype(np.int64))
    return text_labels(numbers.table.columns[column], numbers.table.source)


def text_labels(cells: pa.ChunkedArray, source: str) -> Labels:
    """Text cells as labels. Spellings that differ in case, spacing or a final "." become the commonest."""
    encoded = pc.dictionary_encode(cells.cast(pa.string()).combine_chunks())
    indices = encoded.indices.to_numpy()
    texts = [tidy(text) for text in encoded.dictionary.to_pylist()]
    spellings: dict[str, Counter[str]] = {}
    for text, count in zip(texts, np.bincount(indices), strict=True):
        spellings.setdefault(_label_key(text), Counter())[text] += count
    levels = tuple(sorted(counter.most_common(1)[0][0] for counter in spellings.values()))
    notes = tuple(
        f"{source}: took {listed([*counter])} to be the same."
        for counter in spellings.values()
        if len(counter) > 1
    )
    return Labels(levels, positions(texts, levels)[indices], notes)


def positions(texts: Sequence[str], levels: Sequence[str]) -> np.ndarray:
    """The index of each text in `levels`, or -1 if it is not there."""
    index = {_label_key(level): at for at, level in enumerate(levels)}
    return np.array([index.get(_label_key(text), -1) for text in texts], dtype=np.int64)


def _label_key(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).removesuffix(".")
    # Short codes may differ only in case, as the genotypes AA, Aa and aa do.
    return text if len(text) <= 2 and text.casefold() != "no" else text.casefold()
