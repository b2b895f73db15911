"""The keys of the `[model]` section, for each kind of model."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ububu_dist.job.section import Count, Positive, Section

MAX_DIMENSION = 5_000_000
LINK_NAMES = {  # each kind's default comes first
    "linear": ("identity",),
    "logistic": ("logit",),
    "poisson": ("softplus", "log"),
    "multinomial": ("softmax",),
}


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


class DesignSpec(TableSpec):
    """Keys that say how a table becomes a regression's arrays."""

    kind: str
    data: str
    response: str | None = None
    labels: str | None = None
    features: list[str] | None = None
    exclude: list[str] = []
    categorical: list[str] = []
    predict: str | None = None
    rows: Count | None = None
    predict_rows: Count | None = None
    feature_scale: Positive = 1.0
    standardize: bool = False
    link: str | None = None
    offset: str | None = None
    exposure: str | None = None
    by: str | None = None  # a column, for each of whose values there is a fit

    @property
    def link_in_use(self) -> str:
        return self.link or LINK_NAMES[self.kind][0]

    @model_validator(mode="after")
    def _a_link_of_its_kind(self) -> Self:
        if self.link_in_use not in (links := LINK_NAMES[self.kind]):
            raise ValueError(f'link = "{self.link}" is not one for {self.kind}. Use {" or ".join(links)}.')
        if self.kind == "multinomial" and (self.offset or self.exposure):
            raise ValueError("offset and exposure would move every class alike, to no effect. Remove them.")
        return self

    @model_validator(mode="after")
    def _one_response(self) -> Self:
        if self.kind != "multinomial" and (self.labels or self.predict):
            raise ValueError('labels and predict apply only to kind = "multinomial". Remove them.')
        if (self.response is None) == (self.labels is None):
            raise ValueError("give either response (a column name) or labels (an IDX file).")
        if self.labels and (self.features is not None or self.exclude or self.categorical):
            raise ValueError("features, exclude and categorical name columns, which IDX lacks. Remove them.")
        if self.by and (self.labels or self.predict):
            raise ValueError("by fits each group of one table, and takes no labels or predict. Remove one.")
        if self.features is not None and self.exclude:
            raise ValueError("features and exclude both choose the columns. Keep one.")
        return self


class RegressionSpec(DesignSpec):
    kind: Literal["logistic", "poisson", "multinomial"]
    prior_variance: Positive = 1.0


class LinearSpec(DesignSpec):
    """Linear regression. The response has units, so any prior that is left out is scaled to the data."""

    kind: Literal["linear"]
    prior_variance: Positive | None = None
    sigma_scale: Positive | None = None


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
    GaussianSpec | LinearSpec | RegressionSpec | SoccerSpec | PythonSpec | StanSpec,
    Field(discriminator="kind"),
]
