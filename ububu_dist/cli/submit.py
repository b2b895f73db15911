import shlex
from typing import Annotated

from typer import Exit, Option

from ububu_dist.cli.options import Gpus, JobFile, Json, Overrides, Replicates, Workers


def command(
    job: JobFile,
    address: Annotated[str, Option(metavar="URL", help="The cluster's dashboard: http://HOST:8265.")],
    out: Annotated[str, Option(metavar="URI", help="A URI, or an absolute path on the cluster's head.")],
    overrides: Overrides = None,
    replicates: Replicates = None,
    workers: Workers = None,
    gpus_per_worker: Gpus = None,
    include: Annotated[list[str] | None, Option(metavar="PATH", help="Ship this file or folder too.")] = None,
    no_wait: Annotated[bool, Option("--no-wait", help="Print the job's id and return.")] = False,
    as_json: Json = False,
) -> None:
    """Run a job on a Ray cluster. Submitting it again resumes it."""
    from ububu_dist.base.text import printable
    from ububu_dist.cli.output import print_json
    from ububu_dist.job.file import job_from_options, load_job
    from ububu_dist.report.voice import Voice
    from ububu_dist.runtime.signals import Interrupts
    from ububu_dist.runtime.submit import Submission
    from ububu_dist.ububu.multilevel.resuming import resume_command

    loaded = load_job(job, overrides or (), workers=workers, gpus_per_worker=gpus_per_worker)
    job_from_options(replicates=replicates)
    flags = ["--json"] * as_json + (["--replicates", str(replicates)] if replicates else [])
    submission = Submission(loaded, address, out, flags, include or ())
    commands, voice = submission.commands, Voice()
    handle = (
        f"Submitted {submission.id}\nTo follow it: {commands['follow']}\nTo stop it:   {commands['stop']}"
    )
    repeated = {"--address": [address], "--out": [out], "--set": overrides, "--include": include}
    for flag, given in (("--workers", workers), ("--gpus-per-worker", gpus_per_worker)):
        repeated[flag] = None if given is None else [str(given)]
    words = [word for flag, values in repeated.items() for value in values or () for word in (flag, value)]

    def for_here(text: str) -> str:
        """Replace advice to resume with advice to submit again, since the cluster deletes the job's files."""
        return text.replace(resume_command(out), shlex.join(["ububu", "submit", job, *words]))

    if no_wait and as_json:
        print_json({"job_id": submission.id, **commands})
    elif no_wait:
        print(handle)
    else:
        voice.warn(handle)
        try:
            with Interrupts():
                code, result = submission.follow(lambda line: voice.warn(for_here(line)))
        except KeyboardInterrupt:
            voice.warn(f"The job is still running. To stop it: {commands['stop']}")
            raise
        if result.strip():
            print((result if as_json else printable(for_here(result))).rstrip())
        raise Exit(code)
