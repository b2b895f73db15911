import json
import os
import shlex
import signal
import subprocess
import sys

import pytest

import ububu_dist as ub
from benchmarks.faults import difference, write_job
from benchmarks.harness import Command, frozen, records, result_files
from tests.synthetic import fill, make_run
from ububu_dist.cli import main

IMPORTS = """
import atexit, sys
from ububu_dist.cli import main
atexit.register(lambda: print("loaded:", *sorted({"jax", "ray"} & sys.modules.keys())))
main(sys.argv[1:])
"""
BLOWS_UP = """
import jax.numpy as jnp, os, ububu_dist as ub
def build():
    print("noise"); os.system("echo more noise")
    return ub.Model(lambda x: -jnp.sum(x**2 + x**4), jnp.zeros(2))
"""


def loaded(*arguments):
    command = [sys.executable, "-c", IMPORTS, *map(str, arguments)]
    ended = subprocess.run(command, capture_output=True, text=True)
    assert "Traceback" not in ended.stderr
    return ended.returncode, ended.stdout.splitlines()[-1].split()[1:]


def call(capsys, *arguments):
    with pytest.raises(SystemExit) as ended:
        main(list(map(str, arguments)))
    return ended.value.code, *capsys.readouterr()


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    return write_job(tmp_path_factory.mktemp("job"), 12)


@pytest.fixture(scope="module")
def reference(job):
    return Command("run", job, "--out", job.parent / "reference", "--inline", "--json").document()


def test_help_and_reading_commands_load_neither_jax_nor_ray(tmp_path):
    fill(make_run(tmp_path))
    for arguments in (["--help"], ["status", tmp_path], ["summary", tmp_path, "--csv"], ["verify", tmp_path]):
        assert loaded(*arguments) == (0, [])


def test_bad_input_exits_2_before_ray_is_even_imported(tmp_path):
    (tmp_path / "d.csv").write_text("a,y\n1,0\n2,1\n")
    (tmp_path / "job.toml").write_text('[model]\nkind = "logistic"\ndata = "d.csv"\nresponse = "y"')
    run = ("run", tmp_path / "job.toml", "--out", tmp_path / "out", "--set")
    assert loaded(*run, "estimator.chanis=4") == (2, [])
    assert loaded(*run, "model.response=z") == (2, ["jax"])
    assert not (tmp_path / "out").exists()


def test_reading_commands_give_the_runs_own_document(job, reference, capsys):
    out = job.parent / "reference"
    for command in ("status", "summary"):
        assert json.loads(call(capsys, command, out, "--json")[1]) == reference
    assert ub.load(out).to_dict() == reference
    assert len(call(capsys, "summary", out, "--csv")[1].splitlines()) == 17
    seconds = reference["seconds"]
    assert 0 < seconds["sampling"] + seconds["setup"] <= seconds["total"]


@pytest.mark.parametrize("command", ["status", "summary", "verify", "resume"])
def test_a_directory_without_a_run_is_a_one_line_error(tmp_path, capsys, command):
    code, out, error = call(capsys, command, tmp_path / "absent")
    assert (code, out, len(error.splitlines())) == (2, "", 1)


def test_verify_exits_1_and_names_the_damaged_file(tmp_path, capsys):
    fill(make_run(tmp_path))
    victim = result_files(tmp_path)[0]
    victim.write_bytes(b"spoilt")
    code, _, error = call(capsys, "verify", tmp_path)
    assert code == 1
    assert victim.name in error


@pytest.mark.parametrize("number", [pytest.param(signal.SIGINT, marks=pytest.mark.long), signal.SIGTERM])
def test_a_signal_stores_what_is_done_and_prints_a_command_that_finishes_it(job, reference, tmp_path, number):
    out = tmp_path / "it's $HOME"
    with Command("run", job, "--out", out, "--inline", "--json") as driver:
        driver.wait_for_results(out)
        with frozen(driver.process):
            second = Command("resume", out, "--inline")
            assert (second.code, "in use" in second.stderr) == (2, True)
            driver.process.send_signal(number)
        assert driver.code == 130
    assert json.loads(driver.stdout)["status"] == "partial"
    assert "Traceback" not in driver.stderr
    stored, hint = records(out), shlex.split(driver.stderr.rpartition("Go on with: ububu")[2])
    assert difference(reference, Command(*hint, "--inline", "--json").document()) == 0
    assert set(stored) < set(records(out))


def test_a_driver_killed_inside_a_task_goes_on_from_its_checkpoint(job, reference, tmp_path):
    for _ in range(2):
        before = set(tmp_path.glob("checkpoints/*.parquet"))
        with Command("run", job, "--out", tmp_path, "--inline", UBUBU_CHECKPOINT_SECONDS="0") as driver:
            driver.wait_until(lambda: set(tmp_path.glob("checkpoints/*.parquet")) - before, "a checkpoint")  # noqa: B023
    assert difference(reference, Command("resume", tmp_path, "--inline", "--json").document()) == 0
    assert os.listdir(tmp_path / "checkpoints") == []


def test_a_non_finite_chain_exits_3_and_stdout_stays_one_document(tmp_path):
    (tmp_path / "m.py").write_text(BLOWS_UP)
    settings = "step_size = 4\nfriction = 1\nburn_in = 10\nburn_in_per_level = 10\nsamples = 50\nchains = 32"
    (tmp_path / "job.toml").write_text(
        f'[model]\nkind = "python"\nentry = "m.py:build"\n[estimator]\n{settings}'
    )
    driver = Command("run", tmp_path / "job.toml", "--out", tmp_path / "out", "--inline", "--json")
    assert driver.code == 3
    assert json.loads(driver.stdout)["status"] == "failed"
    assert "step_size" in driver.stderr
    assert "Traceback" not in driver.stderr


def test_plan_counts_what_the_run_then_does(job, reference):
    plan = Command("plan", job, "--inline", "--workers", 3, "--json").document()
    assert [term["count"] for term in plan["terms"]] == [term["count"] for term in reference["terms"]]
    assert (plan["tasks"], plan["settings"]) == (reference["tasks"]["total"], reference["settings"])
    assert {1, 3, 1024} <= {row["workers"] for row in plan["forecast"]}


@pytest.mark.parametrize("out", ["runs/a", "/tmp/ray/session_latest/a"])
def test_submit_refuses_an_out_that_would_vanish(job, capsys, out):
    code, _, error = call(capsys, "submit", job, "--address", "http://127.0.0.1:9", "--out", out)
    assert (code, "would vanish" in error) == (2, True)
