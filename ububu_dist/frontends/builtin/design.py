"""A regression job's design matrix, from a table or from IDX files."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ububu_dist.data.idx import read_idx
from ububu_dist.data.regression import RegressionTable, read_regression
from ububu_dist.data.response import ResponseKind
from ububu_dist.data.table import TableOptions, quoted
from ububu_dist.errors import InputError
from ububu_dist.frontends.builtin.identification import identification_notes
from ububu_dist.job.specs import DesignSpec, TableSpec

_NOTED_COLUMNS = 12
_NOT_PROPORTIONAL = (
    'With the softplus link, counts are not in proportion to the exposure. For rates, set link = "log".'
)
_RESPONSE_KINDS: dict[str, ResponseKind] = {
    "linear": "real",
    "logistic": "binary",
    "poisson": "count",
    "multinomial": "class",
}


class Design(NamedTuple):
    matrix: np.ndarray  # the scaled features, then a column of ones
    response: np.ndarray
    columns: Sequence[str]
    classes: Sequence[str] = ()
    predict: np.ndarray | None = None  # test rows, scaled as the matrix is
    offset: np.ndarray | None = None  # added to each row's predictor
    notes: tuple[str, ...] = ()
    response_name: str = "y"
    groups: Mapping[str | float, np.ndarray] | None = None  # with `by`: the rows of each fit

    def of_rows(self, rows: np.ndarray) -> "Design":
        """The design of one group. Its columns are coded and scaled as in the whole table."""
        offset = None if self.offset is None else self.offset[rows]
        return Design(
            self.matrix[rows],
            self.response[rows],
            self.columns,
            self.classes,
            None,
            offset,
            (),
            self.response_name,
        )


def table_options(spec: TableSpec) -> TableOptions:
    return TableOptions(
        encoding=spec.encoding, delimiter=spec.delimiter, decimal=spec.decimal, sheet=spec.sheet
    )


def read_design(spec: DesignSpec) -> Design:
    table = _read_table(spec)
    if spec.rows is not None and spec.rows > len(table.response):
        raise InputError(f"rows = {spec.rows:,}, but {spec.data} has {len(table.response):,}. Lower it.")
    features = table.features[: spec.rows]
    shift, scale = np.zeros(features.shape[1]), np.full(features.shape[1], spec.feature_scale)
    notes = table.notes
    if spec.standardize:
        # Category indicators keep their 0/1 coding, and a constant column becomes zero.
        numeric, varies = ~table.indicator, np.ptp(features, axis=0) > 0
        shift = np.where(numeric, features.mean(axis=0), 0)
        sd = np.where(numeric & varies, features.std(axis=0), 1)
        scale /= sd
        notes += _standardising_note(spec.data, table.feature_names, numeric & varies, shift, sd)

    def prepared(rows: np.ndarray) -> np.ndarray:
        matrix = np.ones((len(rows), rows.shape[1] + 1))
        np.subtract(rows, shift, out=matrix[:, :-1])
        matrix[:, :-1] *= scale
        return matrix

    predict = (
        None if table.predict_features is None else prepared(table.predict_features[: spec.predict_rows])
    )
    columns = (*table.feature_names, "intercept")
    response = table.response[: spec.rows]
    offset = None if table.offset is None else table.offset[: spec.rows]
    if spec.labels is None:
        found = identification_notes(features, response, _RESPONSE_KINDS[spec.kind], table.feature_names)
        notes += tuple(f"{spec.data}: {note}" for note in found)
    if spec.exposure and spec.link_in_use == "softplus":
        notes += (_NOT_PROPORTIONAL,)
    groups = table.groups and {
        key: rows[rows < len(response)] for key, rows in table.groups.items() if rows[0] < len(response)
    }
    name = spec.response or "label"
    return Design(prepared(features), response, columns, table.classes, predict, offset, notes, name, groups)


def _standardising_note(
    source: str, names: tuple[str, ...], scaled: np.ndarray, mean: np.ndarray, sd: np.ndarray
) -> tuple[str, ...]:
    parts = [f"{quoted(names[at])} {mean[at]:.6g} ± {sd[at]:.6g}" for at in np.flatnonzero(scaled)]
    more = f" and {len(parts) - _NOTED_COLUMNS:,} more" if len(parts) > _NOTED_COLUMNS else ""
    note = f"{source}: standardised {', '.join(parts[:_NOTED_COLUMNS])}{more}. Their coefficients are per sd."
    return (note,) if parts else ()


def _read_table(spec: DesignSpec) -> RegressionTable:
    if spec.response is None:
        return _read_images(spec)
    return read_regression(
        spec.data,
        response=spec.response,
        response_kind=_RESPONSE_KINDS[spec.kind],
        features=spec.features,
        exclude=spec.exclude,
        categorical=spec.categorical,
        drop_missing=spec.drop_missing,
        predict=spec.predict,
        offset=spec.offset,
        exposure=spec.exposure,
        by=spec.by,
        options=table_options(spec),
    )


def _read_images(spec: DesignSpec) -> RegressionTable:
    assert spec.labels is not None
    images, labels = read_idx(spec.data), read_idx(spec.labels)
    if labels.ndim != 1 or images.ndim < 2 or len(images) != len(labels):
        raise InputError(
            f"{spec.data} has shape {images.shape} and {spec.labels} has shape {labels.shape}. "
            "Give images as data, and one label for each as labels."
        )
    test = None if spec.predict is None else read_idx(spec.predict)
    if test is not None and test.shape[1:] != images.shape[1:]:
        raise InputError(
            f"{spec.predict} has shape {test.shape}, unlike the training images. Give test images."
        )
    classes, response = np.unique(labels, return_inverse=True)
    if len(classes) < 2:
        raise InputError(
            f"{spec.labels}: every image has the same label. Give labels of two or more classes."
        )
    pixels = images[0].size
    return RegressionTable(
        features=images.reshape(-1, pixels),
        feature_names=tuple(f"p{pixel}" for pixel in range(pixels)),
        indicator=np.zeros(pixels, bool),
        response=response,
        classes=tuple(map(str, classes.tolist())),
        predict_features=None if test is None else test.reshape(-1, pixels),
        notes=(),
    )
