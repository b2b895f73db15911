"""The call `ub.evidence`."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Unpack

from ububu_dist.density.model import Model
from ububu_dist.errors import InputError
from ububu_dist.inference.driver import Driver
from ububu_dist.inference.evidence.marginal import log_marginal
from ububu_dist.inference.evidence.record import Evidence
from ububu_dist.inference.opening import explaining_failure, job_and_model, open_run, requesting
from ububu_dist.job.keywords import Options
from ububu_dist.job.options import Job
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.launch import Where
from ububu_dist.store.outcome import Location

_TARGET_MCSE = 0.005  # nats. A Bayes factor is then good to about 2%.


def evidence(
    model: Model | Location,
    out: Location | None = None,
    *,
    target_mcse: float | None = None,
    overrides: Sequence[str] = (),
    inline: bool = False,
    address: str | None = None,
    **options: Unpack[Options],
) -> Evidence:
    """Estimate the log marginal likelihood by bridge sampling. A difference of two is a log Bayes factor.

    Args:
        model: A `Model`, or the path of a job file. A plain `ub.Model`'s density is integrated as written.
        out: A folder or URI. A set-up of this model that `estimate` stored there is used. Otherwise a new one
            is stored there.
        target_mcse: Sampling stops at this standard error, by default 0.005 nats, or after a minute's work.
        overrides: Keys that replace a job file's, such as `["model.prior_variance=1"]`.
        inline, address: As for `estimate`.
        options: Any of `Options`, such as `seed`.

    Returns:
        The log evidence, its standard error, and any warnings, which are also printed to stderr.

    Raises:
        InputError: The model, an option or `out` cannot be used.
        NumericalError: The posterior is improper, or the chains are not sound.
    """
    job, given = job_and_model(model, overrides, **options)
    found = evidence_job(job, given, out, Where(inline, address), Voice(), target_mcse)
    Voice().notices(found.warnings)
    return found


def evidence_job(
    job: Job, model: Model | None, out: Location | None, where: Where, voice: Voice, mcse: float | None
) -> Evidence:
    if mcse is not None and (
        isinstance(mcse, bool) or not isinstance(mcse, Real) or not 0 < float(mcse) < math.inf
    ):
        raise InputError(f"target_mcse = {mcse!r:.40} cannot be. Give a positive number of nats.")

    with (
        requesting(job if out else job.without_quantiles(), model, out, where, voice) as request,
        open_run(request, any_options=True) as run,
    ):
        with explaining_failure(run, resumable=False):
            Driver(run).set_up()
            run.directory.tidy()
            if run.pools.current is not None:
                run.save_state()
        with run.resumably():
            return log_marginal(run, job.seed, mcse or _TARGET_MCSE)
