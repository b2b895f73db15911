"""Run a job, then RHMC in the same coordinates and on the same workers."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Unpack

from ububu_dist.base.notices import Notice
from ububu_dist.errors import InputError
from ububu_dist.inference.compare.efficiency import Units
from ububu_dist.inference.compare.record import Comparison, Side
from ububu_dist.inference.compare.sampler import ACCEPTANCE, Sampler
from ububu_dist.inference.compare.text import PrintedComparison
from ububu_dist.inference.driver import execute
from ububu_dist.inference.opening import Request, job_and_model, open_run, requesting
from ububu_dist.job.keywords import Options
from ububu_dist.job.options import Job
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.launch import Where
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.outcome import Location

if TYPE_CHECKING:
    from ububu_dist.density.model import Model

DEFAULT_CHAINS = 64
_CHAINS = (4, 4096)
_MOST_GRADIENTS = 1e9  # per chain, whose noise is addressed by a 30-bit step number


def compare(
    job: "Location | Model",
    out: Location | None = None,
    *,
    budget: float | None = None,
    rhmc_chains: int | None = None,
    overrides: Sequence[str] = (),
    inline: bool = False,
    address: str | None = None,
    **options: Unpack[Options],
) -> Comparison:
    """Run one posterior by UBUBU and by randomised HMC (RHMC), in the same coordinates, and compare the two.

    Args:
        job: The path of a job file, or a `Model`.
        out: A folder or URI that keeps the UBUBU run, or holds it already.
        budget: RHMC's gradients after its warm-up. By default, as many as UBUBU's sampling took.
        rhmc_chains: By default 64.
        overrides, inline, address, options: As for `run`.

    Returns:
        Each method's estimates and its cost for an effective sample, and how far the two disagree.

    Raises:
        InputError: The model, an option or `out` cannot be used.
        NumericalError: The posterior is improper, or the chains are not sound.
    """
    loaded, model = job_and_model(job, overrides, **options)
    comparison = compare_job(loaded, model, out, Where(inline, address), Voice(), budget, rhmc_chains)
    Voice().notices(comparison.warnings)
    return comparison


def compare_job(
    job: Job,
    model: "Model | None",
    out: Location | None,
    where: Where,
    voice: Voice,
    budget: float | None,
    chains: int | None,
) -> Comparison:
    chains = DEFAULT_CHAINS if chains is None else chains
    if not _CHAINS[0] <= chains <= _CHAINS[1]:
        raise InputError(f"RHMC cannot take {chains} chains. Give from {_CHAINS[0]} to {_CHAINS[1]:,}.")
    if budget is not None and not 0 < budget <= _MOST_GRADIENTS * chains / 2:
        raise InputError(
            f"budget = {budget:g} is out of range. Give a number of gradients above 0 and at most "
            f"{_MOST_GRADIENTS * chains / 2:.1e}."
        )
    with requesting(job, model, out, where, voice) as request:
        result = execute(request)
        directory = RunDirectory.open(request.out.location)
        tuning = directory.calibration.gradient_evaluations
        ububu = Side.of(Units.of_run(directory), tuning, result.seconds.sampling, result.settings)
        gradients = budget or min(ububu.gradient_evaluations, _MOST_GRADIENTS * chains / 2)
        with open_sampler(request, chains) as sampler:
            with voice.stage("Tuning RHMC"):
                sampler.warm_up(gradients)
            began = time.monotonic()
            with voice.stage("Sampling by RHMC"):
                sampler.sample(gradients)
            seconds = time.monotonic() - began
    settings = {
        "chains": chains,
        "step_size": sampler.tuning.step_size,
        "mean_length": sampler.tuning.mean_steps,
        "acceptance": sampler.acceptance(),
        "dtype": sampler.dtype,
    }
    rhmc = Side.of(sampler.units(), sampler.warm_up_gradients, seconds, settings)
    return PrintedComparison(result, ububu, rhmc, (*result.warnings, *sampler.notices, *_off_target(sampler)))


@contextmanager
def open_sampler(request: Request, chains: int) -> Iterator[Sampler]:
    """RHMC for a run whose set-up is stored at `request.out`."""
    with open_run(request, any_options=True, notes=False) as run:
        yield Sampler(run, chains)


def _off_target(sampler: Sampler) -> list[Notice]:
    low, high = ACCEPTANCE
    if low <= sampler.acceptance() <= high:
        return []
    message = (
        f"RHMC's acceptance was {sampler.acceptance():.2f}, outside {low} to {high}, so it may look worse "
        "than it is. Give it more chains, which sharpens its tuning."
    )
    return [Notice("rhmc-acceptance", message)]
