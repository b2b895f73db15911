from typing import Annotated

from typer import Option

from ububu_dist.base.devices import GPUS
from ububu_dist.cli.options import Address, Gpus, Inline, JobFile, Json, Overrides, Workers

Device = Annotated[
    str | None, Option(metavar="GPU", help=f"Forecast for a GPU that need not be here: {', '.join(GPUS)}.")
]


def command(
    job: JobFile,
    overrides: Overrides = None,
    workers: Workers = None,
    gpus_per_worker: Gpus = None,
    address: Address = None,
    inline: Inline = False,
    as_json: Json = False,
    device: Device = None,
) -> None:
    """Show a job's counts, cost and memory, and forecast its wall time."""
    from ububu_dist.base.notices import Notice
    from ububu_dist.cli.output import print_json
    from ububu_dist.cli.working import working
    from ububu_dist.inference.preview import preview
    from ububu_dist.job.file import load_job
    from ububu_dist.report.plan_text import render_plan
    from ububu_dist.runtime.launch import Where

    loaded = load_job(job, overrides or (), workers=workers, gpus_per_worker=gpus_per_worker)
    with working(inline) as voice:
        document = preview(loaded, Where(inline, address), voice, device)
    if as_json:
        print_json(document)
    else:
        print(render_plan(document))
    voice.notices(Notice(**warning) for warning in document["warnings"])
