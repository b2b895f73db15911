from typer import Exit

from ububu_dist.cli.options import Address, Gpus, Inline, Json, Workers


def command(
    workers: Workers = None,
    gpus_per_worker: Gpus = None,
    address: Address = None,
    inline: Inline = False,
    as_json: Json = False,
) -> None:
    """Check that every worker computes correctly and at full speed. Exits 0 if all do."""
    from ububu_dist.cli.checkup.text import render_checkup
    from ububu_dist.cli.output import print_json
    from ububu_dist.cli.working import working
    from ububu_dist.job.file import job_from_options
    from ububu_dist.runtime.launch import Where

    resources = job_from_options(workers=workers, gpus_per_worker=gpus_per_worker).resources
    with working(inline) as voice:
        from ububu_dist.cli.checkup.verdict import check_up

        document = check_up(Where(inline, address), resources, voice)
    if as_json:
        print_json(document)
    else:
        print(render_checkup(document))
    raise Exit(0 if document["sound"] else 1)
