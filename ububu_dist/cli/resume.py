from ububu_dist.cli.options import Address, Directory, Gpus, Inline, Json, Replicates, Workers


def command(
    directory: Directory,
    replicates: Replicates = None,
    workers: Workers = None,
    gpus_per_worker: Gpus = None,
    address: Address = None,
    inline: Inline = False,
    as_json: Json = False,
) -> None:
    """Finish a stored run, or extend it."""
    from ububu_dist.cli.drive import drive
    from ububu_dist.inference.estimate import stored_job
    from ububu_dist.job.file import with_resources

    job = with_resources(
        stored_job(directory, has_model=False), workers=workers, gpus_per_worker=gpus_per_worker
    )
    drive(job, directory, replicates, inline, address, as_json)
