"""The body of `run` and `resume`."""

from ububu_dist.cli.output import json_on_failure, print_result, stdout_to_stderr
from ububu_dist.job import Job
from ububu_dist.multilevel.diagnostics import resume_command
from ububu_dist.pipeline import Request, execute
from ububu_dist.report.progress import Voice
from ububu_dist.report.terminal import printable
from ububu_dist.runtime.environment import configure_command
from ububu_dist.runtime.launch import Where
from ububu_dist.runtime.signals import Interrupts
from ububu_dist.store.folder import Folder


def drive(
    job: Job, out: str, replicates: int | None, inline: bool, address: str | None, as_json: bool
) -> None:
    request = Request(job, None, Folder(out), Where(inline, address), Voice(logs=True), replicates)
    with json_on_failure(out, as_json), stdout_to_stderr(), Interrupts():
        configure_command(inline)
        result = execute(request)
    print_result(result, as_json)
    if not as_json:
        more = resume_command(out, 4 * result.plan.settings.replicates)
        print(printable(f"To halve the errors: {more}"))
