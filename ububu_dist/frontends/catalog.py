"""From a job's `[model]` table to a `Model`."""

from dataclasses import replace
from pathlib import Path

from ububu_dist.data.matches import read_matches
from ububu_dist.data.source import digest
from ububu_dist.density.model import Model
from ububu_dist.frontends.stan.model import from_stan
from ububu_dist.job.inputs import files_by_role, split_entry
from ububu_dist.job.specs import GaussianSpec, LinearSpec, ModelSpec, PythonSpec, SoccerSpec, StanSpec


def build_model(spec: ModelSpec) -> Model:
    """Returns the model of a `spec` whose paths are resolved, with each file's hash in its `hashes`."""
    files = files_by_role(spec)
    if isinstance(spec, StanSpec):
        return from_stan(spec.program, spec.data, generated=spec.generated)
    # The other kinds are written in JAX, which a Stan program may never need.
    from ububu_dist.frontends.builtin.design import read_design, table_options
    from ububu_dist.frontends.builtin.gaussian import gaussian_model
    from ububu_dist.frontends.builtin.linear import linear_model
    from ububu_dist.frontends.builtin.regression import regression_model
    from ububu_dist.frontends.builtin.soccer import soccer_model
    from ububu_dist.frontends.python_file import load_model

    if isinstance(spec, GaussianSpec):
        model = gaussian_model(spec.dimension, spec.condition_number)
    elif isinstance(spec, PythonSpec):
        model, neighbours = load_model(spec)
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
    elif isinstance(spec, LinearSpec):
        model = linear_model(read_design(spec), spec.prior_variance, spec.sigma_scale)
    else:
        model = regression_model(spec.link_in_use, read_design(spec), spec.prior_variance)
    return replace(model, hashes={**model.hashes, **{role: digest(source) for role, source in files.items()}})
