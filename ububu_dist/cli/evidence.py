from typing import Annotated

from typer import Option

from ububu_dist.cli.options import Address, Gpus, Inline, JobFile, Json, Overrides, Workers


def command(
    job: JobFile,
    out: Annotated[
        str | None, Option(metavar="DIR", help="A run of this model, whose set-up is reused; or a new one.")
    ] = None,
    target_mcse: Annotated[float | None, Option(metavar="NATS", help="Default: 0.005.")] = None,
    overrides: Overrides = None,
    workers: Workers = None,
    gpus_per_worker: Gpus = None,
    address: Address = None,
    inline: Inline = False,
    as_json: Json = False,
) -> None:
    """Estimate the log marginal likelihood, for Bayes factors."""
    from ububu_dist.job.file import load_job

    loaded = load_job(job, overrides or (), workers=workers, gpus_per_worker=gpus_per_worker)

    from ububu_dist.cli.output import print_json
    from ububu_dist.cli.working import working
    from ububu_dist.inference.evidence.call import evidence_job
    from ububu_dist.runtime.launch import Where

    with working(inline) as voice:
        found = evidence_job(loaded, None, out, Where(inline, address), voice, target_mcse)
    if as_json:
        print_json(found.to_dict())
    else:
        print(found, flush=True)
    voice.notices(found.warnings)
