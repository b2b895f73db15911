"""The calls `ub.estimate`, `ub.run`, `ub.resume`, `ub.load` and `ub.load_draws`."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, Unpack

from ububu_dist.errors import InputError
from ububu_dist.frontends.catalog import ManyModels, build_models
from ububu_dist.inference.driver import execute
from ububu_dist.inference.opening import Request, requesting
from ububu_dist.job.file import job_from_options, load_job, with_resources
from ububu_dist.job.inputs import input_files
from ububu_dist.job.keywords import Options
from ububu_dist.job.options import Job
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.launch import Where
from ububu_dist.store import draws
from ububu_dist.store.batch import open_stored_batch
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.fits import Fits, load_stored
from ububu_dist.store.folder import Folder
from ububu_dist.store.hints import resume_hint
from ububu_dist.store.outcome import Location
from ububu_dist.ububu.multilevel.result import Result

if TYPE_CHECKING:
    import pandas

    from ububu_dist.density.model import Model

T = TypeVar("T", bound=Result | Fits)


def estimate(
    model: "Model",
    out: Location | None = None,
    *,
    inline: bool = False,
    address: str | None = None,
    **options: Unpack[Options],
) -> Result:
    """Estimate a model's posterior means, sds and quantiles, without bias and with their Monte Carlo errors.

    Args:
        model: From `from_numpyro`, `from_pymc`, `from_stan` or `Model`.
        out: A folder or URI to store the run in. The same call then resumes it, and one with more
            `replicates` extends it. Without it, nothing is kept.
        inline: Work in this process, without Ray. By default only brief runs do.
        address: Of a running Ray cluster, as HOST:PORT; or "local" for a private one.
        options: Any of `Options`. By default the run aims for a worst ESS of 1,000; `target_ess` or
            `minutes` asks for more. `start` has starting values by name, on the constrained scale.

    Returns:
        The estimates, their Monte Carlo errors, and any warnings, which are also printed to stderr.

    Raises:
        InputError: The model, an option or `out` cannot be used.
        NumericalError: The posterior is improper, or the chains are not sound.
    """
    from ububu_dist.density.model import HOW_TO_WRAP, Model

    if not isinstance(model, Model):
        raise InputError(
            f"estimate takes a ub.Model, not a {type(model).__name__}. {HOW_TO_WRAP} Run a job file with "
            "ub.run."
        )
    return _start(job_from_options(**options), model, out, Where(inline, address))


def estimate_many(
    models: "Mapping[Any, Model | Callable[[], Model]]",
    out: Location | None = None,
    *,
    inline: bool = False,
    address: str | None = None,
    **options: Unpack[Options],
) -> Fits:
    """Fit many models, such as one for each store, as `estimate` fits one. Each fit is a task for a worker.

    Models that differ only in their data share compiled code. A fit's result depends only on its own model,
    its key and the options. If a fit fails, the rest go on.

    Args:
        models: Maps each key to a `Model`, or to a function of no arguments that builds one on a worker. Keys
            are strings, numbers, dates or tuples of them.
        out: A folder or URI to store the fits in. A later call runs only those that are new or have changed.
        inline, address: As for `estimate`.
        options: Any of `Options`, for every fit. Workers use cores, unless `gpus_per_worker` is given.

    Returns:
        A mapping from each key to its `Result`, with `failures` for the other keys.

    Raises:
        InputError: A key, an option or `out` cannot be used.
    """
    from ububu_dist.inference.many.estimates import estimate_batch

    with requesting(job_from_options(**options), None, out, Where(inline, address), Voice()) as request:
        return _warn(estimate_batch(request, models))


def run(
    job: Location,
    out: Location | None = None,
    *,
    overrides: Sequence[str] = (),
    inline: bool = False,
    address: str | None = None,
    **options: Unpack[Options],
) -> Result | Fits:
    """Run a TOML job file, as `estimate` runs a model.

    Args:
        job: The file's path.
        out, inline, address: As for `estimate`.
        overrides: Keys that replace the file's, such as `["model.prior_variance=1"]`.
        options: Any of `Options`. They replace the file's keys too.

    Returns:
        As `estimate` does; or, for a job with a model for each group, as `estimate_many` does.

    Raises:
        InputError: The job, its data or `out` cannot be used.
        NumericalError: The posterior is improper, or the chains are not sound.
    """
    return _start(load_job(job, overrides, **options), None, out, Where(inline, address))


def resume(
    out: Location,
    replicates: int | None = None,
    *,
    model: "Model | Mapping[Any, Any] | None" = None,
    workers: int | None = None,
    gpus_per_worker: float | None = None,
    inline: bool = False,
    address: str | None = None,
) -> Result | Fits:
    """Finish a stored run, or make it longer. No finished work is repeated, and the workers may differ.

    Args:
        out: The run's folder or URI.
        replicates: Extend the run to this many independent repeats of the estimator.
        model: Needed if `estimate` began the run, since a run stores no code. For a batch that
            `estimate_many` began, it is the mapping of models.
        workers: How many to use. By default one for each GPU, or else for each core.
        gpus_per_worker: The share of a GPU that each worker takes.
        inline, address: As for `estimate`.

    Returns:
        The result of the whole run, or the fits of a batch.

    Raises:
        InputError: `out` holds no run, or the model or its data has changed.
        NumericalError: The chains are not sound.
    """
    job = with_resources(stored_job(out, model is not None), workers=workers, gpus_per_worker=gpus_per_worker)
    one, many = (None, model) if isinstance(model, Mapping) else (model, None)
    return _warn(fulfil(Request(job, one, Folder(out), Where(inline, address), Voice(), replicates), many))


def load(out: Location) -> Result | Fits:
    """Read a stored run's result, finished or not. This runs none of the model's code.

    Args:
        out: The run's folder or URI.

    Returns:
        The result so far, or the fits of a batch.

    Raises:
        InputError: `out` holds no run, or its set-up has not finished.
    """
    return load_stored(out)


def load_draws(out: Location) -> "pandas.DataFrame":
    """Read the weighted draws that a run with the option `keep_draws` stored.

    Args:
        out: The run's folder or URI.

    Returns:
        A row for each draw. The sum of weight × g(draw) estimates the mean of g. Some weights are negative.

    Raises:
        InputError: `out` holds no run, or the run kept no draws.
    """
    return draws.load_draws(out)


def stored_job(out: Location, has_model: bool) -> Job:
    """The job that resumes a run, without its `[model]` if the caller has the model itself."""
    if batch := open_stored_batch(out):
        job, hint = batch.manifest.job, f"ub.resume({batch.folder.location!r}, model=models)"
    else:
        job, hint = (directory := RunDirectory.open(out)).manifest.job, resume_hint(directory)
    if has_model:
        return job.model_copy(update={"model": None})
    if job.model is None:
        raise InputError(
            f"The model of {os.fspath(out)} was a Python object, and a run stores no code. "
            f"In Python, build it again and call {hint}."
        )
    for file in input_files(job.model):
        if "://" not in file and not os.path.exists(file):
            raise InputError(
                f"{file}, which this run reads, is no longer there. Go on by giving the job file again, "
                "to `ububu run` or `ububu submit`, with the same --out."
            )
    return job


def _start(job: Job, model: "Model | None", out: Location | None, where: Where) -> Any:
    if out is None and job.estimator.keep_draws:
        raise InputError("keep_draws writes to the run directory. Give out as well.")
    with requesting(job, model, out, where, Voice()) as request:
        return _warn(fulfil(request))


def fulfil(request: Request, models: Mapping[Any, Any] | None = None) -> Result | Fits:
    """Start or resume the request. It is a batch if there are `models`, or if its job builds many."""
    request.where.check()
    notes: tuple[str, ...] = ()
    if models is None and request.model is None and request.job.model is not None:
        if isinstance(built := build_models(request.job.model), ManyModels):
            models, notes = built
        else:
            request = request._replace(model=built)
    if models is None:
        return execute(request)
    from ububu_dist.inference.many.estimates import estimate_batch

    return estimate_batch(request, models, notes)


def _warn(result: T) -> T:
    Voice().notices(result.warnings)
    return result
