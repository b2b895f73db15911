"""A Ray cluster on loopback, as real processes that a fault can be aimed at."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from benchmarks.harness import ROOT, Command
from ububu_dist.store.result_files import TaskRecord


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
