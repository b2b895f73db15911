"""The `ububu` command as a real process, for the benchmarks and the tests that share their faults."""

import json
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.result_files import TaskRecord

ROOT = Path(__file__).parents[1]
PATIENCE = 300  # seconds; only a hang takes this long


def wait_until(condition: Callable[[], Any], what: str) -> Any:
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting until {what}")
        time.sleep(0.05)
    return value


def records(out: Path | str) -> list[TaskRecord]:
    return RunDirectory.open(out).results().records()


def result_files(out: Path) -> list[Path]:
    return sorted((out / "results").glob("*.parquet"))


def is_running(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@contextmanager
def frozen(*processes: psutil.Process) -> Iterator[None]:
    """Hold a run still, so that a fault lands in its middle however slow the fault is to arrange."""
    for process in processes:
        process.suspend()
    try:
        yield
    finally:
        for process in filter(is_running, processes):
            process.resume()


class Command:
    """One `ububu` command, started in the background. A variable given as None is unset."""

    def __init__(self, *arguments: object, prefix: tuple[str, ...] = (), **variables: str | None) -> None:
        environment = os.environ | {"RAY_ADDRESS": None} | variables
        self._streams = [tempfile.NamedTemporaryFile("a") for _ in range(2)]  # noqa: SIM115
        self.process = psutil.Popen(
            [*prefix, sys.executable, "-m", "ububu_dist", *map(str, arguments)],
            stdout=self._streams[0],
            stderr=self._streams[1],
            env={key: value for key, value in environment.items() if value is not None},
        )

    def __enter__(self) -> "Command":
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    @property
    def stdout(self) -> str:
        return Path(self._streams[0].name).read_text()

    @property
    def stderr(self) -> str:
        return Path(self._streams[1].name).read_text()

    @property
    def code(self) -> int:
        try:
            return self.process.wait(PATIENCE)
        except psutil.TimeoutExpired:
            self.kill()
            raise

    def document(self) -> dict[str, Any]:
        if self.code != 0:
            raise RuntimeError(f"ububu exited with {self.code}:\n{self.stderr}")
        return json.loads(self.stdout)

    def peak_memory(self) -> int:
        """Wait for the command to end, and give the most bytes that it held."""
        peak = 0
        while self.process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, self.process.memory_info().rss)
            time.sleep(0.05)
        return peak

    def wait_until(self, condition: Callable[[], Any], what: str) -> None:
        wait_until(lambda: condition() or self.process.poll() is not None, what)
        if not condition():
            raise RuntimeError(f"ububu ended before {what}:\n{self.stderr}")

    def wait_for_results(self, out: Path) -> None:
        before = set(result_files(out))
        self.wait_until(lambda: set(result_files(out)) - before, "results were stored")

    def kill(self) -> None:
        with suppress(psutil.NoSuchProcess):
            self.process.kill()
        self.process.wait()
