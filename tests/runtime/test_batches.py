"""Batches on Ray: killed drivers and workers, other pools, and the commands that read a batch."""

import csv
import io
import json
import os
import signal

import numpy as np
import pandas
import psutil
import pytest

import ububu_dist as ub
from benchmarks.harness import Command
from benchmarks.many.regressions import Rows

KEYS = ["a/b", "..", "=1+1", "<b>", *(f"store {number}" for number in range(16))]
ENTRY = """
import os, signal
from functools import partial
from pathlib import Path
from benchmarks.many.regressions import built

def dying_once(mark, *arguments):
    if not Path(mark).exists():
        Path(mark).touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return built(*arguments)

def build(mark):
    return {
        "numpyro": partial(built, "numpyro", 1500, 0),
        "stan": built("stan", 700, 0),
        "pymc": built("pymc", 40, 0),
        "interrupted": partial(dying_once, mark, "numpyro", 1200, 1),
    }
"""


def write_stores(folder, keys=KEYS):
    tables = []
    for at, key in enumerate(keys):
        x, y = Rows.drawn(30 + at, at, 2)
        tables.append(pandas.DataFrame({"store": key, "price": x[:, 1], "sales": y}))
    pandas.concat(tables).to_csv(folder / "sales.csv", index=False)
    (job := folder / "job.toml").write_text(
        '[model]\nkind = "linear"\ndata = "sales.csv"\nresponse = "sales"\nby = "store"\n'
    )
    return job


def numbers(document):
    return {label: own["quantities"] for label, own in document["groups"].items()}


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    job = write_stores(tmp_path_factory.mktemp("stores"))
    return job, Command("run", job, "--out", job.parent / "inline", "--inline", "--json").document()


def test_a_job_with_by_fits_each_group_to_its_own_rows(stores):
    assert sorted(stores[1]["groups"]) == sorted(KEYS)
    for at, key in enumerate(KEYS):
        x, y = Rows.drawn(30 + at, at, 2)
        slope = stores[1]["groups"][key]["quantities"][0]
        assert slope["name"] == "beta[price]"
        # The default prior is weak, so it moves the least-squares slope by under a thousandth.
        assert slope["mean"] == pytest.approx(np.linalg.lstsq(x, y)[0][1], rel=1e-3, abs=4.5 * slope["mcse"])


def test_a_killed_driver_loses_no_stored_fit_and_ends_with_the_same_results(stores, tmp_path):
    arguments = "run", stores[0], "--out", tmp_path, "--json", "--workers", 2
    with Command(*arguments) as first:
        first.wait_until(lambda: len(list(tmp_path.glob("fits/*.parquet"))) > 2, "some fits were stored")
        children = first.process.children(recursive=True)
    psutil.wait_procs(children, timeout=30)
    stored = {key: result.seconds for key, result in ub.load(tmp_path).items()}
    assert 2 < len(stored) < len(KEYS)
    assert Command("status", tmp_path, "--json").document()["status"] == "partial"
    assert numbers(Command("resume", tmp_path, "--json", "--workers", 2).document()) == numbers(stores[1])
    assert {key: ub.load(tmp_path)[key].seconds for key in stored} == stored
    assert len(list(tmp_path.glob("fits/*"))) == 1


def test_every_front_end_gives_the_same_on_workers_that_die_as_in_this_process(tmp_path):
    (tmp_path / "entry.py").write_text(ENTRY)
    (job := tmp_path / "job.toml").write_text(
        f'[model]\nkind = "python"\nentry = "entry.py:build"\nargs = {{ mark = "{tmp_path}/mark" }}\n'
    )
    on_ray = Command("run", job, "--out", tmp_path / "ray", "--json", "--workers", 2, PYTHONPATH=os.getcwd())
    found = on_ray.document()
    assert "Lost the worker" in on_ray.stderr
    threads = dict.fromkeys(("NPROC", "OPENBLAS_NUM_THREADS"))  # the driver may use every core
    here = Command(
        "run", job, "--out", tmp_path / "here", "--json", "--inline", PYTHONPATH=os.getcwd(), **threads
    )
    assert (numbers(found), found["failures"]) == (numbers(here.document()), {})


def test_a_fit_that_kills_its_workers_or_cannot_be_sent_fails_alone():
    def crash():
        os.kill(os.getpid(), signal.SIGKILL)

    with open(os.devnull, "w") as stream:
        models = {"crash": crash, "file": lambda: stream, "sound": Rows.drawn(30, 0, 2).model("numpyro")}
        fits = ub.estimate_many(models, address="local", workers=2)
    assert list(fits) == ["sound"]
    assert ("have died" in fits.failures["crash"], "cannot be sent" in fits.failures["file"]) == (True, True)


def test_the_reading_commands_take_a_batch_and_keep_its_keys_as_text(stores):
    out = stores[0].parent / "inline"

    def printed(*arguments):
        command = Command(*arguments, out)
        assert command.code == 0, command.stderr
        return command.stdout

    assert numbers(json.loads(printed("status", "--json"))) == numbers(stores[1])
    assert "20 of 20 fits have results" in printed("summary")
    rows = list(csv.DictReader(io.StringIO(printed("summary", "--csv", "--quantile", 0.1))))
    assert {row["group"] for row in rows} == {*KEYS, "'=1+1"} - {"=1+1"}
    assert all(float(row["q10"]) < float(row["mean"]) for row in rows)
    assert "They hold 20 of 20 fits" in printed("verify")
    printed("report")
    page = (out / "report.html").read_text()
    assert ("&lt;b&gt;" in page, "<b>" in page, "Estimates across groups" in page) == (True, False, True)


def test_a_failed_group_gives_exit_code_3_and_comes_first(tmp_path):
    job = write_stores(tmp_path, ["one", "two"])
    with open(tmp_path / "sales.csv", "a") as table:
        table.write("zero,1,0\nzero,2,0\nzero,4,0\n")
    command = Command("run", job, "--out", tmp_path / "out", "--inline")
    assert (command.code, command.stdout.splitlines()[3].split()[0]) == (3, "zero")
    assert "The response never varies" in command.stderr
    assert Command("report", tmp_path / "out").code == 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert page.index("The response never varies") < page.index("Estimates across groups")
    refused = Command("evidence", job)
    assert (refused.code, "a model for each group" in refused.stderr) == (2, True)


def test_cross_validation_gives_the_same_on_workers_as_in_this_process(tmp_path):
    job = write_stores(tmp_path, ["one"])
    job.write_text(job.read_text().replace('by = "store"', 'exclude = ["store"]'))
    here, there = (
        Command("cross-validate", job, "--folds", 3, "--json", *where).document()
        for where in (["--inline"], ["--workers", 2])
    )
    assert (here == there, len(here["pointwise"]), here["folds"]) == (True, 30, 3)
