"""From a model or a job to plain draws, or to its evidence."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from ububu_dist.density.workflow import Wanted
from ububu_dist.errors import InputError
from ububu_dist.inference.driver import Prepared, job_and_model, prepared, requesting
from ububu_dist.inference.evidence.record import Evidence
from ububu_dist.inference.sample.completion import complete, try_groups, wanted_groups
from ububu_dist.inference.sample.container import check_names, require_arviz, to_container, to_netcdf
from ububu_dist.job.keywords import Options, SetUpOptions
from ububu_dist.job.options import Job
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.launch import Where
from ububu_dist.store.manifest import read_manifest
from ububu_dist.store.outcome import Location

if TYPE_CHECKING:
    from ububu_dist.density.model import Model
    from ububu_dist.density.traced.target import Target
    from ububu_dist.inference.sample.draws import Drawn

_MOST = {"draws": 10**6, "chains": 4096}
_TARGET_MCSE = 0.005  # nats. A Bayes factor is then good to about 2%.


def sample(
    model: "Model | Location",
    draws: int = 1000,
    chains: int = 4,
    *,
    log_likelihood: bool | str | Sequence[str] = False,
    predictive: bool | str | Sequence[str] = False,
    out: Location | None = None,
    overrides: Sequence[str] = (),
    inline: bool = False,
    address: str | None = None,
    **options: Unpack[SetUpOptions],
) -> Any:
    """Equally weighted draws of a model or a job file, `draws` from each chain, in ArviZ's container.

    They are ordinary MCMC draws, by Metropolised RHMC: unlike `estimate`, they are not free of burn-in bias.
    `log_likelihood` and `predictive` add the groups that `az.loo` and `az.plot_ppc` need, for all observed
    variables or those named; in a Stan program they name generated quantities, by default log_lik and y_rep.
    The set-up of a run at `out` is reused; if there is none, it is stored there. `options`, such as `seed`,
    `start` and `workers`, are as for `estimate`.
    """
    job, given = job_and_model(model, overrides, **options)
    wanted = wanted_groups(log_likelihood=log_likelihood, predictive=predictive)
    container, drawn = sample_job(job, given, out, Where(inline, address), Voice(), draws, chains, wanted)
    Voice().notices(drawn.notices)
    return container


def evidence(
    model: "Model | Location",
    out: Location | None = None,
    *,
    target_mcse: float | None = None,
    overrides: Sequence[str] = (),
    inline: bool = False,
    address: str | None = None,
    **options: Unpack[Options],
) -> Evidence:
    """The log marginal likelihood of a model or a job file, by bridge sampling, with its standard error.

    Sampling stops at `target_mcse`, by default 0.005 nats, or after about a minute's work. For a `ub.Model`
    it is the integral of the density as written. `out` and `options` are as for `sample`.
    """
    job, given = job_and_model(model, overrides, **options)
    found = evidence_job(job, given, out, Where(inline, address), Voice(), target_mcse)
    Voice().notices(found.warnings)
    return found


def evidence_job(
    job: Job, model: "Model | None", out: Location | None, where: Where, voice: Voice, mcse: float | None
) -> Evidence:
    if mcse is not None and (
        isinstance(mcse, bool) or not isinstance(mcse, Real) or not 0 < float(mcse) < math.inf
    ):
        raise InputError(f"target_mcse = {mcse!r:.40} cannot be. Give a positive number of nats.")

    from ububu_dist.inference.evidence.marginal import log_marginal

    with _set_up(job, model, out, where, voice, lambda _: None) as (directory, target, pool):
        return log_marginal(directory, target, pool, voice, job.seed, mcse or _TARGET_MCSE)


def sample_job(
    job: Job,
    model: "Model | None",
    out: Location | None,
    where: Where,
    voice: Voice,
    draws: int,
    chains: int,
    wanted: Wanted,
    for_file: bool = False,
) -> tuple[Any, "Drawn"]:
    for name, count in {"draws": draws, "chains": chains}.items():
        if isinstance(count, bool) or not isinstance(count, Integral) or not 1 <= int(count) <= _MOST[name]:
            raise InputError(
                f"{name} = {count!r:.40} cannot be. Give a whole number from 1 to {_MOST[name]:,}."
            )
    require_arviz()

    from ububu_dist.inference.sample.draws import Drawn, draw

    trials = []

    def check(target: "Target") -> None:
        """A container of one draw shows now what would otherwise fail after all the sampling."""
        check_names(target.layout)
        trials.append(try_groups(target, wanted, int(chains) * int(draws)))
        one = Drawn(np.zeros((1, 1, target.outputs)), target.start[None, None], {}, ())
        try:
            container = to_container(target, one, trials[0].groups, for_file)
            if for_file:
                to_netcdf(container)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"ArviZ cannot hold this model's draws: {error}. Simplify its dims and coords."
            ) from None

    with _set_up(job, model, out, where, voice, check) as (directory, target, pool):
        drawn = draw(directory, target, pool, voice, job.seed, int(chains), int(draws))
    with voice.stage("Completing the draws"):
        groups, notices = complete(target, trials[0], wanted, np.concatenate(drawn.x), job.seed)
    drawn = drawn._replace(notices=(*drawn.notices, *notices))
    return to_container(target, drawn, groups, for_file), drawn


@contextmanager
def _set_up(
    job: Job,
    model: "Model | None",
    out: Location | None,
    where: Where,
    voice: Voice,
    check: Callable[["Target"], None],
) -> Iterator[Prepared]:
    with requesting(job, model, out, where, voice) as request:
        stored = read_manifest(request.out)
        if stored is not None and stored.setup is not None:
            # Any set-up of the same model will do, whatever the run's own seed and size.
            own = stored.job.model_copy(update={"model": job.model, "resources": job.resources})
        else:
            own = job if request.kept else job.without_quantiles()
        with prepared(request._replace(job=own), check) as found:
            yield found
