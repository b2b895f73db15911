from typing import Annotated

from typer import Option

from ububu_dist.cli.options import Address, Gpus, Inline, JobFile, Json, Overrides, Workers


def command(
    job: JobFile,
    out: Annotated[str | None, Option(metavar="DIR", help="Keep the UBUBU run here, or reuse it.")] = None,
    overrides: Overrides = None,
    budget: Annotated[
        float | None, Option(metavar="GRADIENTS", help="RHMC's work after warm-up. Default: UBUBU's.")
    ] = None,
    rhmc_chains: Annotated[int | None, Option(metavar="C", help="Default: 64.")] = None,
    workers: Workers = None,
    gpus_per_worker: Gpus = None,
    address: Address = None,
    inline: Inline = False,
    as_json: Json = False,
) -> None:
    """Run a job by UBUBU and by randomised HMC, and set them side by side."""
    from ububu_dist.job.file import load_job

    loaded = load_job(job, overrides or (), workers=workers, gpus_per_worker=gpus_per_worker)

    from ububu_dist.cli.output import print_json
    from ububu_dist.cli.working import working
    from ububu_dist.inference.compare.call import compare_job
    from ububu_dist.inference.compare.text import render_comparison
    from ububu_dist.runtime.launch import Where

    with working(inline) as voice:
        comparison = compare_job(loaded, None, out, Where(inline, address), voice, budget, rhmc_chains)
    if as_json:
        print_json(comparison.to_dict())
    else:
        print(render_comparison(comparison), flush=True)
    voice.notices(comparison.warnings)
