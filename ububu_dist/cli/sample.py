from typing import Annotated

from typer import Option

from ububu_dist.cli.options import Address, Gpus, Inline, JobFile, Json, Overrides, Workers
from ububu_dist.errors import InputError

_FILE = "posterior.nc"


def command(
    job: JobFile,
    out: Annotated[
        str, Option(metavar="DIR", help="A run of this model, whose set-up is reused; or a new one.")
    ],
    draws: Annotated[int, Option(metavar="D", help="From each chain.")] = 1000,
    chains: Annotated[int, Option(metavar="C")] = 4,
    log_likelihood: Annotated[
        bool, Option("--log-likelihood", help="Add the group that az.loo needs.")
    ] = False,
    predictive: Annotated[bool, Option("--predictive", help="Add posterior predictive draws.")] = False,
    log_likelihood_name: Annotated[
        list[str] | None, Option(metavar="NAME", help="Add the log likelihood of this variable.")
    ] = None,
    predictive_name: Annotated[
        list[str] | None, Option(metavar="NAME", help="Add posterior predictive draws of this variable.")
    ] = None,
    log_prior: Annotated[
        bool, Option("--log-prior", help="Add the group that psense_summary needs.")
    ] = False,
    prior_predictive: Annotated[
        bool, Option("--prior-predictive", help="Add draws from the prior, and their predictions.")
    ] = False,
    overrides: Overrides = None,
    workers: Workers = None,
    gpus_per_worker: Gpus = None,
    address: Address = None,
    inline: Inline = False,
    as_json: Json = False,
) -> None:
    """Write ordinary MCMC draws to DIR/posterior.nc, for ArviZ."""
    from ububu_dist.inference.sample.container import ORDINARY, require_arviz, to_netcdf
    from ububu_dist.job.file import load_job

    loaded = load_job(job, overrides or (), workers=workers, gpus_per_worker=gpus_per_worker)
    if out.lower().endswith(".nc"):
        raise InputError(
            f"--out names a run directory, and the draws go to {_FILE} in it. Leave off the .nc."
        )
    require_arviz("h5netcdf", "h5py")

    from ububu_dist.base.text import printable
    from ububu_dist.cli.output import print_json
    from ububu_dist.cli.working import working
    from ububu_dist.inference.sample.call import sample_job
    from ububu_dist.inference.sample.completion import wanted_groups
    from ububu_dist.runtime.launch import Where
    from ububu_dist.store.folder import Folder, StorageError

    wanted = wanted_groups(
        log_likelihood=log_likelihood_name or log_likelihood,
        predictive=predictive_name or predictive,
        log_prior=log_prior,
        prior_predictive=prior_predictive and (predictive_name or True),
    )
    with working(inline) as voice:
        where = Where(inline, address)
        container, drawn = sample_job(loaded, None, out, where, voice, draws, chains, wanted, for_file=True)
    folder = Folder(out)
    try:
        folder.write(_FILE, to_netcdf(container))
    except (StorageError, OSError) as error:
        raise StorageError(
            f"{str(error).rstrip('.')}. The draws were not kept. Give the same command again, which "
            "reuses the set-up."
        ) from None
    path, divergences = f"{folder.location.rstrip('/')}/{_FILE}", int(drawn.statistics["diverging"].sum())
    if as_json:
        sizes = {"file": path, "chains": chains, "draws": draws, "divergences": divergences}
        print_json(sizes | {"unbiased": False, "warnings": [notice._asdict() for notice in drawn.notices]})
    else:
        print(printable(f"Wrote {chains:,} chains of {draws:,} draws to {path}\n{ORDINARY}"), flush=True)
    voice.notices(drawn.notices)
