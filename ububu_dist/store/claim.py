"""A lock that lets only one driver process write a run. If that driver dies, the lock clears by itself."""

import fcntl
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from ububu_dist.errors import InputError, UbubuError
from ububu_dist.store.folder import Folder, StorageError
from ububu_dist.store.sealed import parse_json

LOCK = ".lock"
LEASE = "claim.json"
_BEAT_SECONDS = 3.0
_SILENT_SECONDS = 20.0
_SETTLE_SECONDS = 0.5
_TORN_READS = 3  # attempts to read claim.json, which arrives cut short if it is replaced during the read


@contextmanager
def claim(folder: Folder, say: Callable[[str], None]) -> Iterator[Callable[[], None]]:
    """Lock the run, or raise InputError if it is in use. Yields a check that raises if the lock is lost."""
    folder.create()
    lock = _lock(folder) if folder.is_local else None
    if lock is None:
        with _Lease(folder, say) as lease:
            yield lease.check
        return
    try:
        yield lambda: None
    finally:
        os.close(lock)


def _lock(folder: Folder) -> int | None:
    """Take a file lock, which the system releases when its holder dies. None if there are no file locks."""
    try:
        lock = os.open(folder.path(LOCK), os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise folder.failure("write", LOCK, error) from error
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        holder = parse_json(os.read(lock, 4096))[0]
        os.close(lock)
        if isinstance(error, BlockingIOError):
            raise _in_use(folder, holder) from None
        return None
    with suppress(OSError):  # only the error message of a second driver needs the holder's name
        os.ftruncate(lock, 0)
        os.write(lock, json.dumps(_this_process()).encode())
    return lock


class _Lease:
    """A lock file that its holder keeps rewriting. Others watch for a change, so no clocks are compared."""

    def __init__(self, folder: Folder, say: Callable[[str], None]) -> None:
        self._folder, self._say = folder, say
        self._mine: dict[str, Any] = _this_process() | {"id": uuid.uuid4().hex, "beat": 0}
        self._released = threading.Event()
        self._lost = False
        self._heart = threading.Thread(target=self._beat, daemon=True)

    def __enter__(self) -> "_Lease":
        if (holder := self._read()) and self._is_alive(holder):
            raise _in_use(self._folder, holder)
        try:
            self._write()
            # Of two drivers that start together, the one that wrote last goes on.
            time.sleep(_SETTLE_SECONDS)
            if (holder := self._read()).get("id") != self._mine["id"]:
                raise _in_use(self._folder, holder)
            self._heart.start()
        except BaseException:
            self.__exit__()  # release the lease, because this process may go on running, as a notebook does
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        if self._heart.is_alive():
            self._heart.join()
        with suppress(StorageError):
            if self._read().get("id") == self._mine["id"]:
                self._folder.delete(LEASE)

    def check(self) -> None:
        if self._lost:
            raise UbubuError(
                f"Another driver took over {self._folder.location} while this one was silent. Let it finish."
            )

    def _is_alive(self, holder: dict[str, Any]) -> bool:
        if holder.get("machine") == self._mine["machine"]:
            try:
                process = psutil.Process(holder["pid"])
                return process.status() != psutil.STATUS_ZOMBIE and _age(process) == holder["started"]
            except psutil.NoSuchProcess:
                return False
        self._say(
            f"Waiting up to {_SILENT_SECONDS:.0f} s to see if the driver on {holder.get('host')} lives."
        )
        deadline = time.monotonic() + _SILENT_SECONDS
        while time.monotonic() < deadline:
            time.sleep(_BEAT_SECONDS / 3)
            if (latest := self._read()) != holder:
                return bool(latest)
        return False

    def _beat(self) -> None:
        while not self._lost and not self._released.wait(_BEAT_SECONDS):
            with suppress(StorageError):  # the next result's write reports an outage
                self._lost = self._read().get("id") not in (None, self._mine["id"])
                if not self._lost:
                    self._write()

    def _read(self) -> dict[str, Any]:
        with suppress(FileNotFoundError):
            for _ in range(_TORN_READS):
                if holder := parse_json(self._folder.read(LEASE))[0]:
                    return holder
        return {}

    def _write(self) -> None:
        self._mine["beat"] += 1
        self._folder.write(LEASE, json.dumps(self._mine).encode())


def _this_process() -> dict[str, Any]:
    host = socket.gethostname()
    try:
        # Containers may share a host name and still not see each other's processes.
        with open("/proc/sys/kernel/random/boot_id") as boot:
            machine = f"{host} {boot.read().strip()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        machine = f"{host} {psutil.boot_time()}"
    return {"host": host, "machine": machine, "pid": os.getpid(), "started": _age(psutil.Process())}


def _age(process: psutil.Process) -> float:
    """The seconds from boot to a process's start, which distinguish it from a later one with the same id."""
    return round(process.create_time() - psutil.boot_time(), 2)


def _in_use(folder: Folder, holder: dict[str, Any]) -> InputError:
    who = f" (process {holder.get('pid')} on {holder.get('host')})" if holder else ""
    return InputError(
        f"{folder.location} is in use by another driver that is still running{who}. Wait for it or stop it; "
        "`ububu status` shows its progress."
    )
