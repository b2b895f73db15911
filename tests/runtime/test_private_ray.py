"""Whole runs of the command, each on its own private Ray."""

import os
import re
import shutil
import sys

import pytest

from benchmarks import faults
from benchmarks.harness import Command, records


def test_inline_and_two_workers_agree(job, reference, tmp_path):
    workers = min(len(os.sched_getaffinity(0)), 2) if sys.platform == "linux" else 2
    assert len({record.worker for record in records(job.parent / "reference")}) == workers
    inline = Command("run", job, "--out", tmp_path, "--inline", "--json").document()
    assert faults.difference(reference, inline) < 1e-6


def test_after_kill_9_ray_ends_and_one_worker_finishes_the_rest_exactly(job, reference, tmp_path):
    assert faults.difference(reference, faults.other_workers(job, tmp_path)) == 0


@pytest.mark.skipif(sys.platform != "linux", reason="limits another process's file size")
@pytest.mark.fault
def test_a_full_disk_is_a_clear_error_and_the_run_resumes(job, reference, tmp_path):
    assert faults.difference(reference, faults.disk_full(job, tmp_path)) == 0


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_a_private_ray_uses_only_loopback_and_unix_sockets(job, tmp_path):
    strace = ("strace", "-f", "--seccomp-bpf", "-e", "trace=connect,bind", "-o", str(tmp_path / "trace"))
    Command(
        "run",
        job,
        "--out",
        tmp_path,
        "--set",
        "estimator.replicates=2",
        "--workers",
        "1",
        "--json",
        prefix=strace,
    ).document()
    addresses = re.findall(
        r'(?:connect|bind)\(.*AF_INET.*?"(?:::ffff:)?(.*?)"', (tmp_path / "trace").read_text()
    )
    assert set(addresses) - {"::1"} == {"127.0.0.1"}
