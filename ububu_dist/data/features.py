"""Which columns are features, and how each is coded."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from ububu_dist.data.labels import positions, read_labels
from ububu_dist.data.missing import is_missing
from ububu_dist.data.numbers import Numbers
from ububu_dist.data.table import Table, listed, quoted
from ububu_dist.errors import InputError

MAX_CELLS = 2_000_000_000
_INDEX_HEADER = re.compile(r"|Unnamed: \d+|__index_level_\d+__|\.\.\.1")
_ID_HEADER = re.compile(r"(?i)(.*[ _.])?id|index|row|rownames")
# Dates, times and amounts with a unit: coding them as categories would lose their order and size.
_QUANTITY = r"^\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}|^\d\d?:\d\d|^-?\d[\d.,]* ?[\pL°]{1,3}$|^[A-Z]{3} -?\d[\d.,]*$"
_ORDINAL = r"^\d+(st|nd|rd|th)$"
_CATEGORY_REMEDY = (
    "Correct it, or list the column under [model]: in `categorical` if it holds categories, or in `exclude`."
)


@dataclass(frozen=True)
class Feature:
    """A column of numbers, or of categories with an indicator for each level after the first."""

    name: str
    levels: tuple[str, ...] | None = None

    @property
    def coded_names(self) -> list[str]:
        return [self.name] if self.levels is None else [f"{self.name}={level}" for level in self.levels[1:]]


def default_features(
    numbers: Numbers, unwanted: set[int], categorical: set[int]
) -> tuple[list[str], list[str]]:
    """The names of all columns except `unwanted`, a row index and text IDs, and notes for the user."""
    table = numbers.table
    names, notes = [], []
    for column, header in enumerate(table.headers):
        if column in unwanted:
            continue
        if _INDEX_HEADER.fullmatch(header) and (header or column == 0):
            notes.append(f"{table.source}: left out column {column + 1}, a row index without a name.")
        elif not header:
            row = int(table.columns[column].is_valid().to_numpy().argmax())
            raise table.error(row, column, "has no header above it. Name the column or remove it.")
        elif column not in categorical and _is_identifier(numbers, column):
            notes.append(
                f"{table.source}: left out {quoted(header)}, text that differs in most rows, like an ID. "
                "To use it, list it in `categorical` under [model]."
            )
        else:
            names.append(header)
            if _ID_HEADER.fullmatch(header) and pc.count_distinct(table.columns[column]).as_py() == len(
                table
            ):
                notes.append(
                    f"{table.source}: {quoted(header)} looks like an ID but is used as a feature. "
                    "To leave it out, list it in `exclude` under [model]."
                )
    return names, notes


def plan_feature(numbers: Numbers, name: str, column: int, categorical: bool) -> tuple[Feature, list[str]]:
    """How to code a column without missing values, and what to tell the user about it."""
    table = numbers.table
    if not categorical:
        if numbers.numeric_cells(column).any():
            percent = f"{table.source}: read the percentages in {quoted(name)} as fractions: 50% is 0.5."
            return Feature(name), [percent] if numbers.percentages(column).all() else []
        if _is_quantity(table, column):
            raise table.error(0, column, f"is not a plain number. {_CATEGORY_REMEDY}")
        if _is_identifier(numbers, column):
            raise table.error(
                0,
                column,
                "looks like an ID: most rows differ. Take the column out of `features`, "
                "or list it in `categorical` under [model].",
            )
    labels = read_labels(numbers, column)
    baseline, *others = labels.levels
    coding = (
        f"coded {quoted(name)} as categories: {listed(others)} against the baseline {quoted(baseline)}."
        if others
        else f"left out {quoted(name)}, which is {quoted(baseline)} in every row."
    )
    return Feature(name, labels.levels), [*labels.notes, f"{table.source}: {coding}"]


def design_matrix(numbers: Numbers, features: Sequence[Feature], columns: Sequence[int]) -> np.ndarray:
    table = numbers.table
    width = sum(len(feature.coded_names) for feature in features)
    if len(table) * width > MAX_CELLS:
        raise InputError(
            f"{table.source}: {len(table):,} rows by {width:,} coded features need "
            f"{len(table) * width * 8 / 1e9:,.0f} GB, past the limit of {MAX_CELLS * 8 / 1e9:.0f} GB. "
            "List fewer columns in `features` or `categorical` under [model]."
        )
    # Column-major, so that filling a column writes contiguous memory.
    matrix = np.empty((len(table), width), order="F")
    start = 0
    for feature, column in zip(features, columns, strict=True):
        stop = start + len(feature.coded_names)
        if feature.levels is None:
            matrix[:, start] = numbers.read(column, _CATEGORY_REMEDY)
        else:
            codes = _level_codes(numbers, column, feature.levels)
            matrix[:, start:stop] = codes[:, None] == np.arange(1, len(feature.levels))
        start = stop
    return matrix


def _level_codes(numbers: Numbers, column: int, levels: tuple[str, ...]) -> np.ndarray:
    labels = read_labels(numbers, column)
    codes = positions(labels.levels, levels)[labels.codes]
    if (codes < 0).any():
        raise numbers.table.error(
            int(codes.argmin()), column, f"does not occur in the training data. Use one of {listed(levels)}."
        )
    return codes


def _is_quantity(table: Table, column: int) -> bool:
    cells = table.columns[column]
    amounts = pc.and_not(
        pc.match_substring_regex(cells, _QUANTITY), pc.match_substring_regex(cells, _ORDINAL)
    )
    return bool(pc.mean(amounts).as_py() > 0.5)


def _is_identifier(numbers: Numbers, column: int) -> bool:
    cells = numbers.table.columns[column]
    if numbers.numeric_cells(column).mean() > 0.2:
        return False
    present = cells.filter(~is_missing(cells))
    distinct = pc.count_distinct(present).as_py()
    mostly_distinct = distinct == len(present) > 3 or distinct > max(20, len(present) // 2)
    return mostly_distinct and not _is_quantity(numbers.table, column)
