"""A private Ray, run as `python -m ububu_dist.runtime.head`. It ends when its standard input closes.

As a process of its own, it leaves the driver's environment alone, starts while the driver works, does not
see the terminal's Ctrl-C, and clears up even after a `kill -9` of the driver.
"""

import json
import os
import select
import shutil
import sys
import tempfile
import threading
import traceback
from contextlib import suppress
from typing import NoReturn

import psutil

_LONGEST_TEMP_DIR = 24  # Ray puts Unix sockets below it, and their paths are limited to about 104 bytes


def serve(driver: int, workers: int | None) -> NoReturn:
    reply = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    parent = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    folder = tempfile.mkdtemp(prefix="ub", dir=parent if len(parent) <= _LONGEST_TEMP_DIR else "/tmp")
    watcher = threading.Thread(target=_end_with_driver, args=(driver, folder))
    watcher.start()
    try:
        print(json.dumps({"address": _start(folder, workers)}), file=reply, flush=True)
        watcher.join()
    except Exception:
        traceback.print_exc()
    _end(folder)


def _start(folder: str, workers: int | None) -> str:
    """Start Ray and return its address. This skips the slow parts of `ray.init()` that a run never uses."""
    from ray._private import utils
    from ray._private.authentication.authentication_token_setup import ensure_token_if_auth_enabled
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    class BareNode(Node):
        def start_api_server(self, **_: object) -> None:
            """No dashboard: it is also what probes the cloud metadata addresses."""

    # Ray starts its agent without metrics and log servers if it thinks their packages are missing.
    utils.get_dashboard_dependency_error = ImportError  # type: ignore[assignment]
    cores = int(utils.get_num_cpus())
    if sys.platform == "linux":
        cores = min(cores, len(os.sched_getaffinity(0)))
    ensure_token_if_auth_enabled()
    parameters = RayParams(
        num_cpus=max(min(cores, workers or cores), 1),
        include_dashboard=False,
        include_log_monitor=False,  # type: ignore[arg-type]
        no_monitor=True,
        temp_dir=folder,
    )
    return BareNode(parameters, head=True, ray_init_cluster=True).gcs_address


def _end_with_driver(driver: int, folder: str) -> None:
    # A fork of the driver may keep the pipe open, so the parent is watched as well.
    while os.getppid() == driver and not select.select([sys.stdin], [], [], 0.5)[0]:
        pass
    _end(folder)


def _end(folder: str) -> NoReturn:
    """Kill Ray's processes, delete its folder and exit. An orderly stop takes over a second, for no gain."""
    descendants: set[psutil.Process] = set()
    # Suspend the processes first, so that none can start a new process that would be missed.
    while found := set(psutil.Process().children(recursive=True)) - descendants:
        for process in found:
            with suppress(psutil.Error):
                process.suspend()
        descendants |= found
    for process in descendants:
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs([process for process in psutil.Process().children() if process in descendants], 5)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    serve(int(sys.argv[1]), int(sys.argv[2]) or None)
