"""Drivers and clusters as real processes, for the fault campaign, the scaling study and their tests."""

import json
import os
import signal
import subprocess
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


class Cluster:
    """`cluster/local.sh`: a head and worker nodes on loopback, with declared GPUs."""

    def __init__(self, nodes: int, gpus: int) -> None:
        self.facts: dict[str, str] = {}
        self.nodes = nodes
        inherited = {key: value for key, value in os.environ.items() if not key.startswith("RAY_")}
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        self._script = subprocess.Popen(
            ["bash", str(ROOT / "cluster" / "local.sh"), str(nodes), str(gpus)],
            stdout=subprocess.PIPE,
            text=True,
            env=inherited | {"PATH": path},
        )
        self._read_until("ready")

    def __enter__(self) -> "Cluster":
        return self

    def __exit__(self, *_: object) -> None:
        if self._script.returncode is None:
            self._script.terminate()
            self._script.communicate()

    @property
    def token(self) -> dict[str, Any]:
        return {"RAY_AUTH_TOKEN": None, "RAY_AUTH_TOKEN_PATH": self.facts["token_path"]}

    def run(self, job: Path, out: Path, *options: object) -> Command:
        return Command("run", job, "--out", out, "--address", self.facts["address"], *options, **self.token)

    def submit(self, job: Path, out: Path | str, *options: object, **variables: str | None) -> Command:
        arguments = ("submit", job, "--out", out, "--address", self.facts["dashboard"], *options)
        return Command(*arguments, **self.token | variables)

    def add_node(self) -> str:
        self.nodes += 1
        self._script.send_signal(signal.SIGUSR1)
        self._read_until(f"node{self.nodes}_pid")
        return self.facts[f"node{self.nodes}_ip"]

    def processes(self, node: str) -> list[psutil.Process]:
        with suppress(psutil.NoSuchProcess):
            leader = psutil.Process(int(self.facts[f"{node}_pid"]))
            return [leader, *leader.children(recursive=True)]
        return []

    def workers(self, node: str) -> list[psutil.Process]:
        return [process for process in self.processes(node) if process.name().startswith("ray::Worker")]

    def kill(self, node: str) -> None:
        """As in a power cut: every process of the node, with no warning."""
        for process in self.processes(node):
            with suppress(psutil.NoSuchProcess):
                process.kill()

    def kill_worker(self, record: TaskRecord) -> None:
        """The worker that ran a task, which is looked for among this cluster's own processes."""
        ours = {p.pid: p for node in range(1, self.nodes + 1) for p in self.processes(f"node{node}")}
        ours[int(record.worker.rpartition(":")[2])].kill()

    def _read_until(self, last: str) -> None:
        for line in self._script.stdout or ():
            name, _, value = line.strip().partition("=")
            self.facts[name] = value
            if name == last:
                return
        raise RuntimeError("cluster/local.sh ended early")
