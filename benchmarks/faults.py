"""Disturb a run in every way we know, and check that it ends with the undisturbed result.

    python -m benchmarks.faults [--kills 20] [--seed 0] [--only NAME ...]

Linux only. The tests run most of these once, on a shorter job.
"""

import argparse
import itertools
import logging
import os
import random
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil

import ububu_dist as ub
from benchmarks.cluster import Cluster
from benchmarks.harness import Command, frozen, is_running, records, result_files, wait_until
from benchmarks.markdown import print_table
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.verify import verify

Document = dict[str, Any]

_EACH_WRITE, _SHORT_REPLICATES = "signal-at-each-write", 2

_MODEL = """\
import jax.numpy as jnp
import numpy as np
import ububu_dist as ub
from density import log_gamma

def build(shapes):
    data = np.loadtxt(shapes)
    return ub.Model(logdensity=log_gamma, init=jnp.zeros(len(data)), data=data)
"""
_NEIGHBOUR = """\
import jax.numpy as jnp

def log_gamma(x, shapes):
    return jnp.sum(shapes * x - jnp.exp(x))
"""
_JOB = """\
seed = 5
[model]
kind = "python"
entry = "model.py:build"
args.shapes = "shapes.txt"
[estimator]
chains = 256
replicates = {replicates}
samples = 200
burn_in = 20
burn_in_per_level = 10
step_size = 0.5
level_fraction = 0.0625
dtype = "float64"
"""


def write_job(folder: Path, replicates: int) -> Path:
    """A user's model with a neighbouring module and a data file."""
    (folder / "model.py").write_text(_MODEL)
    (folder / "density.py").write_text(_NEIGHBOUR)
    (folder / "shapes.txt").write_text("\n".join(map(str, range(10, 26))))
    (folder / "job.toml").write_text(_JOB.format(replicates=replicates))
    return folder / "job.toml"


def difference(one: Document, other: Document) -> float:
    """The largest gap between two results' estimates, in standard errors. Their counts must be equal."""
    for key in ("status", "tasks", "replicates"):
        require(one[key] == other[key], f"{key} differs: {one[key]} and {other[key]}")
    first, second = (
        np.array([[row[key] for key in ("mcse", "mean", "sd", "sd_mcse")] for row in document["quantities"]])
        for document in (one, other)
    )
    return float(np.max(abs(first - second) / first[:, :1]))


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise AssertionError(complaint)


def _local(job: Path, out: Path, workers: int = 2) -> Command:
    return Command("run", job, "--out", out, "--workers", workers, "--json")


def undisturbed(job: Path, out: Path) -> Document:
    return _local(job, out).document()


def kill_driver(driver: Command) -> None:
    ray_processes = driver.process.children(recursive=True)
    driver.kill()
    wait_until(lambda: not any(map(is_running, ray_processes)), "Ray ended with its driver")


def other_workers(job: Path, out: Path) -> Document:
    """`kill -9` on two workers, then resume on one."""
    with _local(job, out) as driver:
        driver.wait_for_results(out)
        kill_driver(driver)
    stored = records(out)
    document = Command("resume", out, "--workers", 1, "--json").document()
    require(set(stored) < set(records(out)), "a stored task ran again, or the kill came too late")
    return document


def driver_killed(job: Path, out: Path, kills: int = 20, seed: int = 0) -> Document:
    """Half the kills fall anywhere from the start, and half within a second of a write."""
    chance, stored = random.Random(seed), set()
    for kill in range(kills):
        with Command("run", job, "--out", out, "--workers", 2, UBUBU_CHECKPOINT_SECONDS="0.2") as driver:
            if kill >= kills // 2:
                driver.wait_for_results(out)
            time.sleep(chance.uniform(0, 1 if kill >= kills // 2 else 10))
            require(
                driver.process.poll() is None, f"the run ended before kill {kill + 1}; raise --replicates"
            )
            kill_driver(driver)
        now = set(records(out)) if result_files(out) else set()
        require(stored <= now, "a stored task was lost or ran again")
        stored = now
    return undisturbed(job, out)


def _damaged(job: Path, out: Path, spoil: Callable[[bytes], bytes]) -> Document:
    undisturbed(job, out)
    victim = result_files(out)[0]
    victim.write_bytes(spoil(victim.read_bytes()))
    require(Command("verify", out).code == 1, "verify missed the damage")
    document = undisturbed(job, out)
    require(Command("verify", out).code == 0, "the damage was not repaired")
    return document


def flip_bit(raw: bytes) -> bytes:
    middle = len(raw) // 2
    return raw[:middle] + bytes([raw[middle] ^ 1]) + raw[middle + 1 :]


def file_truncated(job: Path, out: Path) -> Document:
    return _damaged(job, out, lambda raw: raw[: len(raw) // 2])


def bit_flipped(job: Path, out: Path) -> Document:
    return _damaged(job, out, flip_bit)


def disk_full(job: Path, out: Path) -> Document:
    """A limit on file size makes the kernel refuse writes part-way, as a full disk does."""
    with _local(job, out) as driver:
        driver.wait_for_results(out)
        driver.process.rlimit(psutil.RLIMIT_FSIZE, (4096, 4096))
        require(driver.code == 1 and "disk is full" in driver.stderr, f"no clear error:\n{driver.stderr}")
    return undisturbed(job, out)


def manifest_emptied(job: Path, out: Path) -> Document:
    with _local(job, out) as driver:
        driver.wait_for_results(out)
        kill_driver(driver)
    stored = records(out)
    (out / "run.json").write_bytes(b"")
    document = Command("resume", out, "--json").document()
    require(set(stored) < set(records(out)), "a stored task ran again, or the kill came too late")
    return document


def signal_at_each_write(job: Path) -> float:
    """A short run on S3 for each of its writes, with SIGTERM during that one. Gives the largest gap."""
    from benchmarks.object_store import local_s3, signal_at_write

    def run(out: str) -> Document:
        return ub.run(job, out, inline=True, replicates=_SHORT_REPLICATES).to_dict()

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with local_s3() as uri, mock.patch.dict(os.environ, UBUBU_CHECKPOINT_SECONDS="0"):
        reference, gaps = run(uri("runs/undisturbed")), []
        for number in itertools.count():
            with signal_at_write(number, signal.SIGTERM) as hit, suppress(KeyboardInterrupt):
                run(uri(f"runs/{number}"))
            if not hit:
                return max(gaps)
            gaps.append(difference(reference, run(uri(f"runs/{number}"))))
            require(not verify(RunDirectory.open(uri(f"runs/{number}"))).faults, f"{hit} left damage")
            print(f"{hit[0]}: {gaps[-1]:g}", file=sys.stderr)
    raise AssertionError("the count has no end")


def actor_killed(job: Path, out: Path, cluster: Cluster) -> Document:
    with cluster.run(job, out, "--workers", 2, "--json") as driver:
        driver.wait_for_results(out)
        with frozen(driver.process):
            cluster.kill_worker(records(out)[0])
        document = driver.document()
    require("Lost the worker" in driver.stderr, "the kill came too late")
    return document


def nodes_replaced(job: Path, out: Path, cluster: Cluster) -> Document:
    """Every worker node is killed, and the run finishes on one that joins later."""
    with cluster.run(job, out, "--json") as driver:
        driver.wait_for_results(out)
        with frozen(driver.process):
            for node in range(1, cluster.nodes + 1):
                cluster.kill(f"node{node}")
        added = cluster.add_node()
        document = driver.document()
    require(added in {record.node for record in records(out)}, "the new node did no work")
    return document


def node_added(job: Path, out: Path, cluster: Cluster) -> Document:
    """The first node's workers are held still until the new node has stored a result."""
    with cluster.run(job, out, "--json") as driver:
        driver.wait_for_results(out)
        with frozen(*cluster.workers("node1")):
            added = cluster.add_node()
            driver.wait_until(
                lambda: added in {record.node for record in records(out)}, "the new node worked"
            )
        return driver.document()


def head_killed(job: Path, out: Path, cluster: Cluster) -> Document:
    """The driver dies with the head. The job is submitted again, to a new cluster."""
    with cluster, cluster.submit(job, out) as submission:
        submission.wait_for_results(out)
        cluster.kill("head")
    stored = records(out)
    with Cluster(1, 2) as successor:
        document = successor.submit(job, out, "--json").document()
    require(set(stored) < set(records(out)), "a stored task ran again, or the kill came too late")
    return document


def _on_cluster(fault: Callable[[Path, Path, Cluster], Document], nodes: int) -> Callable[..., Document]:
    def run(job: Path, out: Path) -> Document:
        with Cluster(nodes, 2) as cluster:
            return fault(job, out, cluster)

    return run


def main() -> None:
    faults: dict[str, Callable[..., Document]] = {
        "actor-killed": _on_cluster(actor_killed, 1),
        "nodes-replaced": _on_cluster(nodes_replaced, 2),
        "node-added": _on_cluster(node_added, 1),
        "head-killed": _on_cluster(head_killed, 1),
        "driver-killed": lambda job, out: driver_killed(job, out, options.kills, options.seed),
        "file-truncated": file_truncated,
        "bit-flipped": bit_flipped,
        "disk-full": disk_full,
        "manifest-emptied": manifest_emptied,
        "other-workers": other_workers,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--only", nargs="+", choices=[*faults, _EACH_WRITE], default=[*faults, _EACH_WRITE])
    options = parser.parse_args()
    gaps, rows = [], []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        job = write_job(folder, options.replicates)
        reference = undisturbed(job, folder / "undisturbed")
        print(f"{reference['tasks']['total']} tasks, {reference['seconds']['sampling']:.0f} s of sampling")
        for fault in options.only:
            print(f"== {fault}", file=sys.stderr, flush=True)
            start = time.monotonic()
            if fault == _EACH_WRITE:
                gaps.append(signal_at_each_write(job))
            else:
                gaps.append(difference(reference, faults[fault](job, folder / fault)))
            rows.append([fault, f"{gaps[-1]:.1g}", f"{time.monotonic() - start:.0f}"])
    print_table("Faults", ["Fault", "Largest difference, in standard errors", "Seconds"], rows)
    sys.exit(max(gaps) > 1e-6)


if __name__ == "__main__":
    main()
