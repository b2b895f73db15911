"""The call `ub.sample`."""

from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import Any, Unpack

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.density.interface import LogDensity
from ububu_dist.density.model import Model
from ububu_dist.density.workflow import Group, Groups, Wanted
from ububu_dist.errors import InputError
from ububu_dist.inference.opening import job_and_model, model_of, open_run, requesting
from ububu_dist.inference.sample.completion import complete, try_groups, wanted_groups
from ububu_dist.inference.sample.container import check_names, require_arviz, to_container, to_netcdf
from ububu_dist.inference.sample.draws import Drawn
from ububu_dist.inference.sample.prior import prior_groups
from ububu_dist.inference.sample.set_up import draw_for
from ububu_dist.job.file import job_from_options
from ububu_dist.job.keywords import SetUpOptions
from ububu_dist.job.options import Job
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.launch import Where
from ububu_dist.store.outcome import Location

_MOST = {"draws": 10**6, "chains": 4096}


def sample(
    model: Model | Location,
    draws: int = 1000,
    chains: int = 4,
    *,
    log_likelihood: bool | str | Sequence[str] = False,
    predictive: bool | str | Sequence[str] = False,
    log_prior: bool = False,
    prior_predictive: bool | str | Sequence[str] = False,
    out: Location | None = None,
    overrides: Sequence[str] = (),
    inline: bool = False,
    address: str | None = None,
    **options: Unpack[SetUpOptions],
) -> Any:
    """Take ordinary MCMC draws from a posterior, by Hamiltonian Monte Carlo. This is the quickest answer.

    Like Stan's draws, and unlike the results of `estimate`, averages over them may keep a burn-in bias.

    Args:
        model: A `Model`, or the path of a job file.
        draws: From each chain.
        chains: The number of chains.
        log_likelihood: Add the group that `az.loo` needs, for all the observed variables or those named. For
            a Stan program the names are of generated quantities, and True means log_lik.
        predictive: Likewise, add the group that `az.plot_ppc` needs. For Stan, True means y_rep.
        log_prior: Add the group that `psense_summary` needs, with each parameter's log prior density. For a
            Stan program that has `lprior`, it holds that.
        prior_predictive: Add the groups `prior` and `prior_predictive`, with as many draws as the posterior.
            It takes the same values as `predictive`.
        out: A folder or URI. If it holds a run of this model, that run's set-up is used. If it holds none,
            the new set-up is stored there, for later calls of `sample`.
        overrides: Keys that replace a job file's, such as `["model.prior_variance=1"]`.
        inline, address: As for `estimate`.
        options: Any of `Options`, such as `seed`, `start` and `workers`.

    Returns:
        ArviZ's container. `posterior["beta"]` is [chain, draw, ...]. Any warnings are printed to stderr, and
        kept in `posterior.attrs["warnings"]`.

    Raises:
        InputError: The model, an option or `out` cannot be used, or ArviZ is not installed.
        NumericalError: The posterior is improper, or the chains cannot move.
    """
    job, given = job_and_model(model, overrides, **options)
    wanted = wanted_groups(
        log_likelihood=log_likelihood,
        predictive=predictive,
        log_prior=log_prior,
        prior_predictive=prior_predictive,
    )
    container, drawn = sample_job(job, given, out, Where(inline, address), Voice(), draws, chains, wanted)
    Voice().notices(drawn.notices)
    return container


def sample_job(
    job: Job,
    model: Model | None,
    out: Location | None,
    where: Where,
    voice: Voice,
    draws: int,
    chains: int,
    wanted: Wanted,
    for_file: bool = False,
) -> tuple[Any, Drawn]:
    for name, count in {"draws": draws, "chains": chains}.items():
        if isinstance(count, bool) or not isinstance(count, Integral) or not 1 <= int(count) <= _MOST[name]:
            raise InputError(
                f"{name} = {count!r:.40} cannot be. Give a whole number from 1 to {_MOST[name]:,}."
            )
    require_arviz()
    density, drawn, groups = _sampled(
        job, model, out, where, voice, int(draws), int(chains), wanted, for_file
    )
    return to_container(density, drawn, groups, for_file), drawn


def _sampled(
    job: Job,
    model: Model | None,
    out: Location | None,
    where: Where,
    voice: Voice,
    draws: int,
    chains: int,
    wanted: Wanted,
    for_file: bool,
) -> tuple[LogDensity, Drawn, Groups]:
    trials = []

    def check(density: LogDensity) -> None:
        """A container of one draw shows now what would otherwise fail after all the sampling."""
        check_names(density.layout)
        trials.append(try_groups(density, wanted, chains * draws))
        one = Drawn(np.zeros((1, 1, density.output_count)), density.start[None, None], {}, ())
        try:
            container = to_container(density, one, trials[0].groups, for_file)
            if for_file:
                to_netcdf(container)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"ArviZ cannot hold this model's draws: {error}. Simplify its dims and coords."
            ) from None

    def sampler(prior: Model, own: Wanted) -> tuple[LogDensity, Drawn, Groups]:
        plain = job_from_options(seed=job.seed)
        return _sampled(plain, prior, None, Where(True, None), voice, draws, chains, own, for_file)

    with (
        requesting(job, model, out, where, voice) as request,
        open_run(request, check, any_options=True) as run,
    ):
        density, priors, doubts = run.density, dict[str, Group](), list[Notice]()
        if wanted.prior_predictive:  # first, since it is quick and may be refused
            with voice.stage("Drawing from the prior"):
                whole = partial(model_of, job, model, None)
                priors, doubts = prior_groups(
                    density, whole, sampler, wanted.prior_predictive, chains * draws, job.seed
                )
        drawn = draw_for(run, job.seed, chains, draws)
        with voice.stage("Completing the draws"):
            groups, notices = complete(density, trials[0], wanted, np.concatenate(drawn.x), job.seed)
    return density, drawn._replace(notices=(*drawn.notices, *notices, *doubts)), groups._replace(**priors)
