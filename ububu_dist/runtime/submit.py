"""Send a job to a cluster through the Ray Jobs API, and follow it."""

import logging
import os
import shlex
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ray.exceptions import AuthenticationError
from ray.job_submission import JobStatus, JobSubmissionClient

import ububu_dist
from ububu_dist.base.text import last_line
from ububu_dist.errors import InputError, UbubuError
from ububu_dist.job.options import Job
from ububu_dist.runtime.bundle import JOB_FILE, LAUNCHER, RESULT_MARK, stage
from ububu_dist.runtime.session import TOKEN_REMEDY

_POLL_SECONDS = 1.0
_MOST_FAILED_POLLS = 15
_OUR_CODES = (0, 1, 2, 3, 130)


class Submission:
    """Creating this submits a job to the dashboard at `address`. Raises UbubuError if that fails."""

    def __init__(
        self, job: Job, address: str, out: str, flags: Sequence[str], included: Sequence[str]
    ) -> None:
        _check(address, out)
        self._address = address.rstrip("/")
        logging.getLogger("ray").setLevel(logging.ERROR)
        logging.getLogger("ray.dashboard.modules.dashboard_sdk").setLevel(logging.ERROR)
        # Ray would prefer these variables to the address that it is given.
        for variable in ("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"):
            os.environ.pop(variable, None)
        with tempfile.TemporaryDirectory(prefix="ububu-") as folder:
            stage(job, included, Path(folder))
            with self._explaining():
                self._client = JobSubmissionClient(self._address)
                self.id = self._client.submit_job(
                    entrypoint=shlex.join(["sh", LAUNCHER, "run", JOB_FILE, "--out", out, *flags]),
                    # The package is not in the working directory, which each node unpacks again: nodes
                    # that share a disk would delete modules while the driver is importing them.
                    runtime_env={
                        "working_dir": folder,
                        "py_modules": [str(Path(ububu_dist.__file__).parent)],
                    },
                )

    @property
    def commands(self) -> dict[str, str]:
        where = shlex.join(["--address", self._address, self.id])
        return {"follow": f"ray job logs --follow {where}", "stop": f"ray job stop {where}"}

    def follow(self, say: Callable[[str], None]) -> tuple[int, str]:
        """Pass the job's stderr lines to `say` until the job ends. Returns its exit code and stdout."""
        shown = failures = 0
        while True:
            try:
                # The status comes first, so that the logs of a job that has ended are whole.
                info, logs = self._client.get_job_info(self.id), self._client.get_job_logs(self.id)
            except (OSError, RuntimeError) as error:
                if (failures := failures + 1) > _MOST_FAILED_POLLS:
                    raise UbubuError(
                        f"Lost contact with {self._address}. If the cluster is gone, submit the job again "
                        f"to resume it. If not: {self.commands['follow']}"
                    ) from error
            else:
                failures = 0
                progress, marked, result = logs.partition(f"\n{RESULT_MARK}\n")
                lines = progress.split("\n")[:-1]
                for line in filter(None, lines[shown:]):
                    say(line)
                shown = max(shown, len(lines))
                if info.status == JobStatus.STOPPED:
                    return 130, result
                if info.status.is_terminal():
                    code = 0 if info.status == JobStatus.SUCCEEDED else info.driver_exit_code or -1
                    if marked and code in _OUR_CODES:
                        return code, result
                    cause = (info.message or "").partition("\n")[0].removesuffix(", last available logs")
                    raise UbubuError(f"The job ended early: {cause[:200]}. Submit it again to resume it.")
            time.sleep(_POLL_SECONDS)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except AuthenticationError as error:
            raise InputError(f"{self._address} refused to authenticate. {TOKEN_REMEDY}") from error
        except ConnectionError as error:
            raise InputError(
                f"No Ray dashboard answers at {self._address}. Check the address, and any tunnel to it."
            ) from error
        except (OSError, RuntimeError, ValueError) as error:
            raise UbubuError(
                f"{self._address} did not take the job: {last_line(error)}. Check that it is a Ray dashboard."
            ) from error


def _check(address: str, out: str) -> None:
    if not address.startswith(("http://", "https://")):
        raise InputError(f"--address {address}: submit needs the dashboard's, such as http://127.0.0.1:8265.")
    path = out.removeprefix("file://")
    if "://" not in path and (not os.path.isabs(path) or os.path.normpath(path).startswith("/tmp/ray/")):
        raise InputError(
            f"--out {out} would vanish with the job's working directory. Give a URI such as s3://bucket/run, "
            "or an absolute path on a lasting disk of the cluster's head."
        )
