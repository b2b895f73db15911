"""The driver's connection to Ray: the caller's own session, a cluster, or a private Ray."""

import logging
import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from urllib.parse import urlsplit

import ray
from ray._private import ray_constants
from ray.exceptions import AuthenticationError

import ububu_dist
from ububu_dist.errors import InputError, UbubuError
from ububu_dist.runtime.private import CLOSED_PROXY, Head

TOKEN_REMEDY = (
    "Set RAY_AUTH_TOKEN or RAY_AUTH_TOKEN_PATH to the cluster's token or, if the cluster has authentication "
    "off, set RAY_AUTH_MODE=disabled."
)


class Session:
    def __init__(self, address: str | None, head: Head | None) -> None:
        self._address, self._head = address, head
        self._stack = ExitStack()
        self._connected = ray.is_initialized()
        self.is_private = head is not None

    def __enter__(self) -> "Session":
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def callers_environment(self) -> dict[str, str | None]:
        """The variables that a worker must set, or unset if None, to undo the private Ray's proxy."""
        return {key: os.environ.get(key) for key in CLOSED_PROXY} if self.is_private else {}

    def connect(self) -> None:
        if self._connected:
            return
        self._override("RAY_ENABLE_UV_RUN_RUNTIME_ENV", False)
        if self._head is not None:
            self._override("ENABLE_RAY_CLUSTER", False)
            self._init(self._head.address(), None)
        else:
            _require_listener(str(self._address))
            # Workers must run the driver's own code. A submitted job has shipped it already.
            submitted = "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ
            self._init(str(self._address), None if submitted else {"py_modules": [ububu_dist]})
        self._connected = True

    def _init(self, address: str, runtime_env: dict[str, Any] | None) -> None:
        self._stack.callback(ray.shutdown)
        try:
            with keeping_sigterm():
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
        """Set a Ray constant for this session. Ray reads the environment only when it is first imported."""
        self._stack.callback(setattr, ray_constants, constant, getattr(ray_constants, constant))
        setattr(ray_constants, constant, value)


def _require_listener(address: str) -> None:
    """Raise InputError if nothing listens at `address`. Ray would retry a wrong address for many minutes."""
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
def keeping_sigterm() -> Iterator[None]:
    """Restore the SIGTERM handler after the block, because `ray.init` installs one that exits at once."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)
