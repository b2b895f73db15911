"""The body of `run` and `resume`."""

from typer import Exit

from ububu_dist.base.text import printable
from ububu_dist.cli.output import json_on_failure, print_result
from ububu_dist.cli.working import working
from ububu_dist.errors import NumericalError
from ububu_dist.inference.estimate import fulfil
from ububu_dist.inference.opening import Request
from ububu_dist.job.options import Job
from ububu_dist.runtime.launch import Where
from ububu_dist.store.fits import Fits
from ububu_dist.store.folder import Folder
from ububu_dist.ububu.multilevel.display import how_to_ask
from ububu_dist.ububu.multilevel.resuming import resume_command


def drive(
    job: Job, out: str, replicates: int | None, inline: bool, address: str | None, as_json: bool
) -> None:
    with json_on_failure(out, as_json), working(inline) as voice:
        result = fulfil(Request(job, None, Folder(out), Where(inline, address), voice, replicates))
    print_result(result, as_json)
    if isinstance(result, Fits):
        raise Exit(NumericalError.exit_code if result.failures else 0)
    if not as_json:
        more = resume_command(out, 4 * result.plan.settings.replicates)
        print(printable("\n".join([*how_to_ask(result.plan.settings), f"To halve the errors: {more}"])))
