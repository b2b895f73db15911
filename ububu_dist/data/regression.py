"""A table to the arrays of a regression."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ububu_dist.data.features import Feature, default_features, design_matrix, plan_feature
from ububu_dist.data.formats import read_table
from ububu_dist.data.labels import text_labels
from ububu_dist.data.missing import complete_rows
from ububu_dist.data.numbers import Numbers
from ububu_dist.data.response import ResponseKind, read_response
from ububu_dist.data.table import Table, TableOptions, quoted
from ububu_dist.errors import InputError


@dataclass(frozen=True)
class RegressionTable:
    features: np.ndarray
    """float64 [rows, p], with no intercept column."""
    feature_names: tuple[str, ...]
    indicator: np.ndarray
    """bool [p]: True where the column is a category's 0/1 indicator."""
    response: np.ndarray
    """[rows]: a real number; or in int64, 0 or 1, a count, or an index into `classes`."""
    classes: tuple[str, ...]
    """The response's labels in coded order; empty for counts."""
    predict_features: np.ndarray | None
    notes: tuple[str, ...]
    """Messages that tell the user about each choice made in reading the file."""
    offset: np.ndarray | None = None
    """float64 [rows]: the offset plus the exposure's logarithm, if there is either."""
    groups: dict[str | float, np.ndarray] | None = None
    """With `by`: the rows that have each value of that column."""


def read_regression(
    source: str,
    *,
    response: str,
    response_kind: ResponseKind,
    features: Sequence[str] | None,
    exclude: Sequence[str] = (),
    categorical: Sequence[str] = (),
    drop_missing: bool = False,
    predict: str | None = None,
    offset: str | None = None,
    exposure: str | None = None,
    by: str | None = None,
    options: TableOptions = TableOptions(),  # noqa: B008 (frozen)
) -> RegressionTable:
    """Read and code the training rows, and any `predict` rows in the same way.

    The keywords follow the keys of a job's `[model]` section. Raises InputError for an unusable table.
    """
    named = {
        key: name
        for key, name in (("offset", offset), ("exposure", exposure), ("by", by))
        if name is not None
    }
    table = _read_aligned(
        source,
        [response, *(features or ()), *categorical, *named.values()],
        replace(options, as_text=by is not None),
    )
    target = table.require(response, "`response` under [model]")
    special = {key: table.require(name, f"`{key}` under [model]") for key, name in named.items()}
    for key in (key for key, column in special.items() if column == target):
        raise InputError(f"{source}: {quoted(response)} is the response. Name another column as `{key}`.")
    categories = {table.require(name, "`categorical` under [model]") for name in categorical}
    notes: list[str] = []
    if features is None:
        unwanted = {
            target,
            *special.values(),
            *(table.require(name, "`exclude` under [model]") for name in exclude),
        }
        features, notes = default_features(Numbers(table, options.decimal), unwanted, categories)
    columns = [table.require(name, "`features` under [model]") for name in features]
    _check_selection(table, target, columns, categories)
    if special.get("by") in columns:
        raise InputError(f"{source}: {quoted(str(by))} is constant in each fit. Take it out of `features`.")

    table = complete_rows(table, [*columns, target, *special.values()], drop_missing)
    numbers = Numbers(table, options.decimal)
    plan = []
    for name, column in zip(features, columns, strict=True):
        feature, remarks = plan_feature(numbers, name, column, column in categories)
        plan.append(feature)
        notes += remarks
    names = _coded_names(plan, source)
    matrix = design_matrix(numbers, plan, columns)
    indicator = np.array([f.levels is not None for f in plan for _ in f.coded_names], dtype=bool)
    _refuse_unlabelled_totals(table, matrix, indicator)
    outcome = read_response(numbers, target, response_kind)
    added = [
        np.log(numbers.exposures(column)) if key == "exposure" else numbers.read(column)
        for key, column in special.items()
        if key != "by"
    ]
    groups, group_notes = _read_groups(numbers, special["by"]) if by is not None else (None, ())
    predict_features, predict_notes = _read_predict(predict, plan, options) if predict else (None, ())
    return RegressionTable(
        features=matrix,
        feature_names=names,
        indicator=indicator,
        response=outcome.codes,
        classes=outcome.levels,
        predict_features=predict_features,
        notes=(*table.notes, *notes, *outcome.notes, *predict_notes, *group_notes),
        offset=np.sum(added, axis=0) if added else None,
        groups=groups,
    )


def _read_groups(numbers: Numbers, column: int) -> tuple[dict[str | float, np.ndarray], tuple[str, ...]]:
    """The rows with each value, and notes. Values are numbers, unless two would be equal, as 07 and 7."""
    labels = text_labels(numbers.table.columns[column], numbers.table.source)
    rows = np.split(np.argsort(labels.codes, kind="stable"), np.cumsum(np.bincount(labels.codes))[:-1])
    if numbers.numeric_cells(column).all():
        values = numbers.read(column)[[own[0] for own in rows]]
        if len(set(values)) == len(rows) and np.abs(values).max() < 2**53:
            return {float(values[at]): rows[at] for at in np.argsort(values)}, labels.notes
    return dict(zip(labels.levels, rows, strict=True)), labels.notes


def _check_selection(table: Table, target: int, columns: Sequence[int], categories: set[int]) -> None:
    if target in columns:
        raise InputError(
            f"{table.source}: {quoted(table.headers[target])} is the response. "
            "Take it out of `features` under [model]."
        )
    if unused := categories - {target, *columns}:
        raise InputError(
            f"{table.source}: {quoted(table.headers[min(unused)])} is in `categorical` but not in "
            "`features` under [model]. List it in both or neither."
        )


def _read_aligned(source: str, expected: Sequence[str], options: TableOptions) -> Table:
    """Read a table, and refuse cells past its last header, which mean that a row's cells have shifted."""
    table = read_table(source, expected, options)
    last = table.columns[-1]
    if table.delimiter and not table.headers[-1]:
        raise table.error(
            int(last.is_valid().to_numpy().argmax()),
            len(table.columns) - 1,
            "lies past the last header. Name the column, or put quotes around cells that hold the delimiter.",
        )
    return table


def _coded_names(plan: Sequence[Feature], source: str) -> tuple[str, ...]:
    names = tuple(name for feature in plan for name in feature.coded_names)
    for name, count in Counter(names).items():
        if name.casefold() == "intercept":
            raise InputError(
                f"{source}: the model adds its own intercept, so no feature may be named {quoted(name)}. "
                "Rename the column, or leave it out of `features` under [model]."
            )
        if count > 1:
            raise InputError(f"{source}: two features are named {quoted(name)}. Rename or remove one.")
    return names


def _refuse_unlabelled_totals(table: Table, matrix: np.ndarray, indicator: np.ndarray) -> None:
    """Raise InputError if the last row is the sum of the rows above it in every numeric feature."""
    last, above = matrix[-1, ~indicator], matrix[:-1].sum(axis=0)[~indicator]
    # In a handful of rows, or in centred or sparse columns, sums can agree by chance.
    if len(matrix) < 5 or not np.allclose(last, above, rtol=1e-3, atol=0):
        return
    if (np.abs(last) > np.abs(matrix[:-1, ~indicator]).max(axis=0)).any():
        raise InputError(
            f"{table.source}, {table.unit} {table.lines[-1]}: the last row is the sum of the rows above it. "
            "Remove it or, if it is an observation, move it up."
        )


def _read_predict(
    source: str, plan: Sequence[Feature], options: TableOptions
) -> tuple[np.ndarray, tuple[str, ...]]:
    table = _read_aligned(source, [feature.name for feature in plan], options)
    columns = [table.require(feature.name, "a feature, which `predict` needs too") for feature in plan]
    # Predictions are numbered by row, so dropping one would shift the rest.
    complete_rows(table, columns, drop=False, remedy="Fill it in or remove the row from the `predict` file.")
    return design_matrix(Numbers(table, options.decimal), plan, columns), table.notes
