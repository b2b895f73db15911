"""From a job's `[model]` table to a `Model`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ububu_dist.data.matches import read_matches
from ububu_dist.data.source import digest
from ububu_dist.density.model import Model
from ububu_dist.errors import InputError
from ububu_dist.frontends.stan.model import from_stan
from ububu_dist.job.inputs import files_by_role, split_entry
from ububu_dist.job.specs import (
    GaussianSpec,
    LinearSpec,
    ModelSpec,
    PythonSpec,
    RegressionSpec,
    SoccerSpec,
    StanSpec,
)

if TYPE_CHECKING:
    from ububu_dist.frontends.builtin.design import Design


class ManyModels(NamedTuple):
    """A job's models, as `estimate_many` takes them; and notes on how its data was read."""

    models: Mapping[Any, Any]
    notes: tuple[str, ...] = ()


def build_model(spec: ModelSpec) -> Model:
    """As `build_models`, for a command that takes one model. Raises InputError if the job has many."""
    if isinstance(built := build_models(spec), ManyModels):
        raise InputError(
            "This job has a model for each group, and only `run` and `submit` take such a job. Remove "
            "`by`, or return one Model."
        )
    return built


def build_models(spec: ModelSpec) -> Model | ManyModels:
    """Build what a `spec` with resolved paths describes. A single model has its files' `hashes`."""
    files = files_by_role(spec)
    if isinstance(spec, StanSpec):
        return from_stan(spec.program, spec.data, generated=spec.generated)
    # The other kinds are written in JAX, which a Stan program may never need.
    from ububu_dist.frontends.builtin.design import read_design, table_options
    from ububu_dist.frontends.builtin.gaussian import gaussian_model
    from ububu_dist.frontends.builtin.soccer import soccer_model
    from ububu_dist.frontends.python_file import load_model

    if isinstance(spec, GaussianSpec):
        model = gaussian_model(spec.dimension, spec.condition_number)
    elif isinstance(spec, PythonSpec):
        loaded, neighbours = load_model(spec)
        if isinstance(loaded, Mapping):
            return ManyModels(loaded)
        model = loaded
        folder = Path(split_entry(spec.entry)[0]).parent
        files |= {f"source:{path.relative_to(folder).as_posix()}": str(path) for path in neighbours}
    elif isinstance(spec, SoccerSpec):
        matches = read_matches(
            list(files.values()),
            drop_missing=spec.drop_missing,
            day_first=spec.day_first,
            options=table_options(spec),
        )
        model = replace(soccer_model(matches, spec.walk_variance, spec.prior_variance), notes=matches.notes)
    elif (design := read_design(spec)).groups:
        models = {
            key: partial(_regression, spec, design.of_rows(rows)) for key, rows in design.groups.items()
        }
        return ManyModels(models, design.notes)
    else:
        model = _regression(spec, design)
    return replace(model, hashes={**model.hashes, **{role: digest(source) for role, source in files.items()}})


def _regression(spec: LinearSpec | RegressionSpec, design: "Design") -> Model:
    from ububu_dist.frontends.builtin.linear import linear_model
    from ububu_dist.frontends.builtin.regression import regression_model

    if isinstance(spec, LinearSpec):
        return linear_model(design, spec.prior_variance, spec.sigma_scale)
    return regression_model(spec.link_in_use, design, spec.prior_variance)
