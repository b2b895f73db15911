from typing import Annotated

from typer import Option

from ububu_dist.cli.options import Address, Gpus, Inline, JobFile, Json, Overrides, Workers


def command(
    job: JobFile,
    folds: Annotated[str, Option(metavar="K", help="A number of random folds, or loo.")] = "10",
    weights: Annotated[
        str | None, Option(metavar="NAME", help="For Stan: the data vector that multiplies each term.")
    ] = None,
    out: Annotated[
        str | None, Option(metavar="DIR", help="Store the fits here, so that they resume.")
    ] = None,
    overrides: Overrides = None,
    workers: Workers = None,
    gpus_per_worker: Gpus = None,
    address: Address = None,
    inline: Inline = False,
    as_json: Json = False,
) -> None:
    """Score a model by how well it predicts observations that are left out."""
    from ububu_dist.job.file import load_job

    loaded = load_job(job, overrides or (), workers=workers, gpus_per_worker=gpus_per_worker)

    from ububu_dist.cli.output import print_json
    from ububu_dist.cli.working import working
    from ububu_dist.runtime.launch import Where

    with working(inline) as voice:
        from ububu_dist.inference.folds.call import cross_validate_job

        chosen = int(folds) if folds.isdecimal() else folds
        found = cross_validate_job(loaded, None, out, Where(inline, address), voice, chosen, weights)
    if as_json:
        print_json(found.to_dict())
    else:
        print(found, flush=True)
    voice.notices(found.warnings)
