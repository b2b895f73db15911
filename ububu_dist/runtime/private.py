"""Start a private Ray, which serves only this run. This imports no Ray, so both processes load it at once."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import ububu_dist
from ububu_dist.errors import UbubuError

_PRIVATE = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite its name, this binds Ray to loopback on any system
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_worker_niceness": "0",  # at Ray's 15, workers get little CPU time beside any other process
    "OPENBLAS_NUM_THREADS": "1",
}
# Should any part of Ray still probe a cloud's metadata address, the request goes to a closed local port.
CLOSED_PROXY = {"http_proxy": "http://127.0.0.1:9", "no_proxy": "127.0.0.1,localhost"}


class Head(NamedTuple):
    process: "subprocess.Popen[bytes]"
    log: IO[str]

    def address(self) -> str:
        """Wait for Ray to start, and return its address or raise UbubuError. Call this only once."""
        if self.process.stdout and (line := self.process.stdout.readline()):
            return json.loads(line)["address"]
        self.log.seek(0)
        cause = (self.log.read().strip().splitlines() or ["it was killed"])[-1]
        raise UbubuError(f"Ray did not start: {cause}. Fix that, or run without Ray by giving --inline.")


@contextmanager
def private_head(address: str | None, workers: int | None) -> Iterator[Head | None]:
    """Start a private Ray in the background. Yields None if there is a cluster or a Ray session to join."""
    if address not in (None, "local") or ("ray" in sys.modules and sys.modules["ray"].is_initialized()):
        yield None
        return
    # Workers import what the driver can, as they would under a plain `ray.init()`.
    paths = [str(Path(ububu_dist.__file__).parents[1]), os.environ.get("PYTHONPATH", "")]
    environment = os.environ | _PRIVATE | CLOSED_PROXY | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
    command = [sys.executable, "-P", "-m", "ububu_dist.runtime.head", str(os.getpid()), str(workers or 0)]
    with (
        tempfile.TemporaryFile("w+", errors="replace") as log,
        subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            env=environment,
            start_new_session=True,
        ) as process,
    ):
        yield Head(process, log)
