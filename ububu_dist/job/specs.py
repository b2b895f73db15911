"""The `[model]` table of each kind."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ububu_dist.job.section import Count, Positive, Section

MAX_DIMENSION = 5_000_000


class GaussianSpec(Section):
    kind: Literal["gaussian"]
    dimension: Annotated[int, Field(ge=1, le=MAX_DIMENSION)]
    condition_number: Annotated[float, Field(ge=1)] = 1.0


class TableSpec(Section):
    """Keys that say how to read a table. They are needed only where a file is ambiguous."""

    drop_missing: bool = False
    encoding: str | None = None
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None


class RegressionSpec(TableSpec):
    kind: Literal["logistic", "poisson", "multinomial"]
    data: str
    response: str | None = None
    labels: str | None = None
    features: list[str] | None = None
    exclude: list[str] = []
    categorical: list[str] = []
    predict: str | None = None
    rows: Count | None = None
    predict_rows: Count | None = None
    prior_variance: Positive = 1.0
    feature_scale: Positive = 1.0
    standardize: bool = False

    @model_validator(mode="after")
    def _one_response(self) -> Self:
        if self.kind != "multinomial" and (self.labels or self.predict):
            raise ValueError('labels and predict apply only to kind = "multinomial". Remove them.')
        if (self.response is None) == (self.labels is None):
            raise ValueError("give either response (a column name) or labels (an IDX file).")
        if self.labels and (self.features is not None or self.exclude or self.categorical):
            raise ValueError("features, exclude and categorical name columns, which IDX lacks. Remove them.")
        if self.features is not None and self.exclude:
            raise ValueError("features and exclude both choose the columns. Keep one.")
        return self


class SoccerSpec(TableSpec):
    kind: Literal["soccer"]
    data: str | Annotated[list[str], Field(min_length=1)]
    walk_variance: Positive = 0.01
    prior_variance: Positive = 10.0
    day_first: bool | None = None


class PythonSpec(Section):
    kind: Literal["python"]
    entry: str
    args: dict[str, Any] = {}


class StanSpec(Section):
    kind: Literal["stan"]
    program: str
    data: str | None = None
    generated: list[str] = []


ModelSpec = Annotated[
    GaussianSpec | RegressionSpec | SoccerSpec | PythonSpec | StanSpec, Field(discriminator="kind")
]
