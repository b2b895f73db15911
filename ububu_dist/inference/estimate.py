"""The calls `ub.estimate`, `ub.run`, `ub.resume`, `ub.load` and `ub.load_draws`."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Unpack

from ububu_dist.errors import InputError
from ububu_dist.inference.driver import execute
from ububu_dist.inference.opening import Request, requesting
from ububu_dist.job.file import job_from_options, load_job, with_resources
from ububu_dist.job.inputs import input_files
from ububu_dist.job.keywords import Options
from ububu_dist.job.options import Job
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.launch import Where
from ububu_dist.store import draws, outcome
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.folder import Folder
from ububu_dist.store.hints import resume_hint
from ububu_dist.store.outcome import Location
from ububu_dist.ububu.multilevel.result import Result

if TYPE_CHECKING:
    import pandas

    from ububu_dist.density.model import Model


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


def run(
    job: Location,
    out: Location | None = None,
    *,
    overrides: Sequence[str] = (),
    inline: bool = False,
    address: str | None = None,
    **options: Unpack[Options],
) -> Result:
    """Run a TOML job file, as `estimate` runs a model.

    Args:
        job: The file's path.
        out, inline, address: As for `estimate`.
        overrides: Keys that replace the file's, such as `["model.prior_variance=1"]`.
        options: Any of `Options`. They replace the file's keys too.

    Returns:
        As `estimate` does.

    Raises:
        InputError: The job, its data or `out` cannot be used.
        NumericalError: The posterior is improper, or the chains are not sound.
    """
    return _start(load_job(job, overrides, **options), None, out, Where(inline, address))


def resume(
    out: Location,
    replicates: int | None = None,
    *,
    model: "Model | None" = None,
    workers: int | None = None,
    gpus_per_worker: float | None = None,
    inline: bool = False,
    address: str | None = None,
) -> Result:
    """Finish a stored run, or make it longer. No finished work is repeated, and the workers may differ.

    Args:
        out: The run's folder or URI.
        replicates: Extend the run to this many independent repeats of the estimator.
        model: Needed if `estimate` began the run, since a run stores no code.
        workers: How many to use. By default one for each GPU, or else for each core.
        gpus_per_worker: The share of a GPU that each worker takes.
        inline, address: As for `estimate`.

    Returns:
        The result of the whole run.

    Raises:
        InputError: `out` holds no run, or the model or its data has changed.
        NumericalError: The chains are not sound.
    """
    job = with_resources(stored_job(out, model is not None), workers=workers, gpus_per_worker=gpus_per_worker)
    return _warn(execute(Request(job, model, Folder(out), Where(inline, address), Voice(), replicates)))


def load(out: Location) -> Result:
    """Read a stored run's result, finished or not. This runs none of the model's code.

    Args:
        out: The run's folder or URI.

    Returns:
        The result so far.

    Raises:
        InputError: `out` holds no run, or its set-up has not finished.
    """
    return outcome.load_result(out)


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
    directory = RunDirectory.open(out)
    job = directory.manifest.job
    if has_model:
        return job.model_copy(update={"model": None})
    if job.model is None:
        raise InputError(
            f"The model of {directory.folder.location} was a Python object, and a run stores no code. "
            f"In Python, build it again and call {resume_hint(directory)}."
        )
    for file in input_files(job.model):
        if "://" not in file and not os.path.exists(file):
            raise InputError(
                f"{file}, which this run reads, is no longer there. Go on by giving the job file again, "
                "to `ububu run` or `ububu submit`, with the same --out."
            )
    return job


def _start(job: Job, model: "Model | None", out: Location | None, where: Where) -> Result:
    if out is None and job.estimator.keep_draws:
        raise InputError("keep_draws writes to the run directory. Give out as well.")
    with requesting(job, model, out, where, Voice()) as request:
        return _warn(execute(request))


def _warn(result: Result) -> Result:
    Voice().notices(result.warnings)
    return result
