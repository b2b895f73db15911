"""Advice on how to resume a stored run: by a command, or by a call if its model was a Python object."""

import re
from functools import cached_property

from ububu_dist.base.notices import Notice
from ububu_dist.store.directory import RunDirectory
from ububu_dist.ububu.multilevel.result import Result
from ububu_dist.ububu.multilevel.resuming import resume_command


def resume_hint(directory: RunDirectory, replicates: int | None = None) -> str:
    """The command or call that resumes a run. The command line cannot rebuild a model that was an object."""
    out = directory.folder.location
    return resume_command(out, replicates) if directory.manifest.job.model else _python_hint(out, replicates)


def _python_hint(out: str, replicates: int | str | None) -> str:
    return f"ub.resume({out!r}, model=model" + (f", replicates={replicates})" if replicates else ")")


class PythonModelResult(Result):
    """The result of a model that was a Python object: its warnings name a call, not a command."""

    @cached_property
    def warnings(self) -> tuple[Notice, ...]:
        found, out = super().warnings, self.out
        if out is None:
            return found
        command = re.compile(re.escape(resume_command(out)) + r"(?: --replicates (\d+))?$")
        return tuple(
            Notice(code, command.sub(lambda match: _python_hint(out, match[1]), message))
            for code, message in found
        )
