"""The driver's connection to Ray: the caller's own session, a cluster, or a private Ray."""

import json
import logging
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import ray
from ray._private import ray_constants
from ray.exceptions import AuthenticationError

import ububu_dist
from ububu_dist.errors import InputError, UbubuError

TOKEN_REMEDY = (
    "Set RAY_AUTH_TOKEN or RAY_AUTH_TOKEN_PATH to the cluster's token or, if the cluster has authentication "
    "off, set RAY_AUTH_MODE=disabled."
)
_PRIVATE = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite its name, this binds Ray to loopback on any system
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_worker_niceness": "0",  # at Ray's 15, workers starve beside any other work
    "OPENBLAS_NUM_THREADS": "1",
}
# Should any part of Ray still probe a cloud's metadata address, the request goes to a closed local port.
_CLOSED_PROXY = {"http_proxy": "http://127.0.0.1:9", "no_proxy": "127.0.0.1,localhost"}


class Session:
    """Entering starts a private Ray, if one is needed, in the background. `connect` waits for it."""

    def __init__(self, address: str | None, workers: int | None) -> None:
        self._address, self._workers = address, workers
        self._stack = ExitStack()
        self._connected = ray.is_initialized()
        self.is_private = not self._connected and address in (None, "local")

    def __enter__(self) -> "Session":
        if self.is_private:
            self._start_head()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def callers_environment(self) -> dict[str, str | None]:
        """What a worker must set, or unset, to undo the private Ray's proxy."""
        return {key: os.environ.get(key) for key in _CLOSED_PROXY} if self.is_private else {}

    def connect(self) -> None:
        if self._connected:
            return
        self._override("RAY_ENABLE_UV_RUN_RUNTIME_ENV", False)
        if self.is_private:
            self._override("ENABLE_RAY_CLUSTER", False)
            self._init(self._head_address(), None)
        else:
            _require_listener(str(self._address))
            # Workers must run the driver's own code. A submitted job has shipped it already.
            submitted = "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ
            self._init(str(self._address), None if submitted else {"py_modules": [ububu_dist]})
        self._connected = True

    def _start_head(self) -> None:
        # Workers import what the driver can, as they would under a plain `ray.init()`.
        paths = [str(Path(ububu_dist.__file__).parents[1]), os.environ.get("PYTHONPATH", "")]
        environment = (
            os.environ | _PRIVATE | _CLOSED_PROXY | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
        )
        self._log = self._stack.enter_context(tempfile.TemporaryFile("w+", errors="replace"))  # noqa: SIM115
        arguments = [str(os.getpid()), str(self._workers or 0)]
        self._head = self._stack.enter_context(
            subprocess.Popen(
                [sys.executable, "-P", "-m", "ububu_dist.runtime.head", *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                env=environment,
                start_new_session=True,
            )
        )

    def _head_address(self) -> str:
        if self._head.stdout and (line := self._head.stdout.readline()):
            return json.loads(line)["address"]
        self._log.seek(0)
        cause = (self._log.read().strip().splitlines() or ["it was killed"])[-1]
        raise UbubuError(f"Ray did not start: {cause}. Fix that, or run without Ray by giving --inline.")

    def _init(self, address: str, runtime_env: dict[str, Any] | None) -> None:
        self._stack.callback(ray.shutdown)
        try:
            with _keeping_sigterm():
                ray.init(address, runtime_env=runtime_env, log_to_driver=False, logging_level=logging.ERROR)
        except AuthenticationError as error:
            raise InputError(
                f"The Ray cluster at {address} refused to authenticate. {TOKEN_REMEDY}"
            ) from error
        except (ConnectionError, RuntimeError, ValueError) as error:
            cause = " ".join(str(error).split()).rstrip(".")
            raise UbubuError(
                f"Cannot join the Ray cluster at {address}: {cause}. Run this on one of its nodes, with its "
                "token and its versions of Ray and Python, or use `ububu submit`."
            ) from error

    def _override(self, constant: str, value: bool) -> None:
        """Ray reads these from the environment on import, which the caller may have done long ago."""
        self._stack.callback(setattr, ray_constants, constant, getattr(ray_constants, constant))
        setattr(ray_constants, constant, value)


def _require_listener(address: str) -> None:
    """Ray would retry a wrong address for many minutes."""
    if address == "auto":
        return
    try:
        parts = urlsplit(f"//{address}")
        if not parts.hostname or not parts.port:
            raise ValueError("it is not of the form HOST:PORT")
        socket.create_connection((parts.hostname, parts.port), timeout=10).close()
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Ray cluster answers at {address}: {getattr(error, 'strerror', None) or error}. Give the "
            "head's HOST:6379, or drop --address and RAY_ADDRESS for a private Ray."
        ) from error


@contextmanager
def _keeping_sigterm() -> Iterator[None]:
    """`ray.init` installs a handler that exits at once."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)
