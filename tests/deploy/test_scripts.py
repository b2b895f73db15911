"""The shell scripts, run against stand-ins for Ray, Slurm and ububu that record their calls."""

import os
import signal
import subprocess
import sysconfig
from pathlib import Path

import psutil
import pytest

CLUSTER = Path(__file__).parents[2] / "cluster"
RECORD = 'echo "${0##*/} $* mode=$RAY_AUTH_MODE token=${#RAY_AUTH_TOKEN}" >>"$CALLS"'
STAND_INS = {
    "ray": f'{RECORD}; [ "$1" = start ] || exit 0; echo Ray runtime started; exec sleep 60',
    "scontrol": "printf 'a\\nb\\n'",
    "srun": 'while [ "$1" != ray ]; do shift; done; exec "$@"',
    "ububu": f"""{RECORD}
        until [ "$(grep -c '^ray start' "$CALLS")" = 2 ]; do sleep 0.05; done
        trap 'exit 130' TERM
        echo running
        while [ "$2" = endless.toml ]; do sleep 0.05; done
        exit 3""",
}


@pytest.fixture
def start(tmp_path):
    for name, body in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    environment = {
        "PATH": f"{tmp_path}:{os.environ['PATH']}",
        "CALLS": str(tmp_path / "calls"),
        "RAY_AUTH_MODE": "disabled",
        "SLURM_JOB_ID": "7",
        "SLURM_JOB_NODELIST": "a,b",
        "SLURM_CPUS_PER_TASK": "8",
        "SLURM_GPUS_ON_NODE": "4",
    }
    started = []

    def start(script, *arguments):
        command = [CLUSTER / script, *arguments]
        started.append(subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True))
        return started[-1]

    yield start
    for process in started:
        process.terminate()
        process.communicate(timeout=30)


@pytest.mark.parametrize("script", sorted(CLUSTER.glob("*.sh")), ids=lambda path: path.name)
def test_shellcheck_finds_nothing(script):
    shellcheck = Path(sysconfig.get_path("scripts"), "shellcheck")
    lint = subprocess.run([shellcheck, script], capture_output=True, text=True)
    assert (lint.returncode, lint.stdout) == (0, "")


@pytest.mark.parametrize("script", ["local.sh", "slurm.sh"])
def test_bad_arguments_start_nothing(start, tmp_path, script):
    assert start(script, "x").wait(30) == 2
    assert not (tmp_path / "calls").exists()


def test_the_local_cluster_has_a_token_grows_and_cleans_up(start, tmp_path):
    cluster = start("local.sh", "1", "2")
    facts = {}
    while (line := cluster.stdout.readline()) != "ready\n":
        name, value = line.strip().split("=")
        facts[name] = value
    token = Path(facts["token_path"])
    assert len(token.read_text()) == 64
    assert token.parent.stat().st_mode & 0o077 == 0

    cluster.send_signal(signal.SIGUSR1)
    assert cluster.stdout.readline() == "node2_ip=127.0.0.12\n"
    pids = [facts["head_pid"], facts["node1_pid"], cluster.stdout.readline().removeprefix("node2_pid=")]
    head, *workers = (tmp_path / "calls").read_text().splitlines()
    assert "--dashboard-host=127.0.0.1" in head
    assert ["--num-gpus=2" in call for call in workers] == [True, True]
    assert all("mode=token" in call for call in (head, *workers))

    cluster.terminate()
    assert cluster.wait(30) == 130
    assert not token.exists()
    assert not any(psutil.pid_exists(int(pid)) for pid in pids)


def test_slurm_runs_with_a_token_and_no_dashboard_and_passes_the_exit_code_on(start, tmp_path):
    assert start("slurm.sh", "job.toml", "runs/a", "--json").wait(30) == 3
    calls = (tmp_path / "calls").read_text().splitlines()
    assert all(call.endswith("mode=token token=64") for call in calls)
    assert ["--include-dashboard=false" in call for call in calls if "--head" in call] == [True]
    assert "ububu run job.toml --out runs/a --address a:20007 --json" in "\n".join(calls)


def test_slurms_warning_reaches_the_driver(start):
    batch = start("slurm.sh", "endless.toml", "runs/a")
    assert batch.stdout.readline() == "running\n"
    batch.terminate()
    assert batch.wait(30) == 130
