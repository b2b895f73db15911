from ububu_dist.cli.options import Directory


def command(directory: Directory) -> None:
    """Check a run's hashes, and read every file back with fastparquet."""
    from ububu_dist.store.batch import open_stored_batch
    from ububu_dist.store.directory import RunDirectory
    from ububu_dist.store.hints import resume_hint
    from ububu_dist.store.sealed import DamagedError
    from ububu_dist.store.verify import verify, verify_batch

    if batch := open_stored_batch(directory, purpose=None):
        verdict, hint = verify_batch(batch), "repeat the call or the command that began it."
    else:
        verdict, hint = verify(run := RunDirectory.open(directory)), resume_hint(run)
    if verdict.faults:
        lines = ["The run is damaged:", *(f"  {fault}" for fault in verdict.faults)]
        raise DamagedError("\n".join([*lines, f"To recompute what was lost: {hint}"]))
    unit = "fits" if batch else "tasks"
    print(
        f"Intact: {verdict.files:,} Parquet files match their hashes and read the same in pyarrow and "
        f"fastparquet. They hold {verdict.tasks_done:,} of {verdict.tasks_total:,} {unit}."
    )
