"""The command that resumes or extends a run, for use in messages."""

import shlex


def resume_command(out: str | None, replicates: int | None = None) -> str:
    if out is None:
        return f"run it again with replicates={replicates} in place of target_ess"
    return f"ububu resume {shlex.quote(out)}" + (f" --replicates {replicates}" if replicates else "")
