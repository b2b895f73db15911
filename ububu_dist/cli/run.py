from ububu_dist.cli.options import Address, Gpus, Inline, JobFile, Json, Out, Overrides, Replicates, Workers


def command(
    job: JobFile,
    out: Out,
    overrides: Overrides = None,
    replicates: Replicates = None,
    workers: Workers = None,
    gpus_per_worker: Gpus = None,
    address: Address = None,
    inline: Inline = False,
    as_json: Json = False,
) -> None:
    """Run a job. If DIR holds the same job, resume it."""
    from ububu_dist.job.file import load_job

    loaded = load_job(job, overrides or (), workers=workers, gpus_per_worker=gpus_per_worker)

    from ububu_dist.cli.drive import drive

    drive(loaded, out, replicates, inline, address, as_json)
