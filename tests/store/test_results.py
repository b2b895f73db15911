import errno
import os
import random
import shutil
import tracemalloc

import numpy as np
import pandas
import pytest

import ububu_dist as ub
from benchmarks.faults import flip_bit
from benchmarks.harness import result_files
from tests.synthetic import chain_values, fill, finished, make_run
from ububu_dist.base.layout import Block
from ububu_dist.store.folder import Folder, StorageError
from ububu_dist.store.verify import verify


def test_the_mean_is_the_sum_of_each_terms_average_over_its_chains(tmp_path):
    run = fill(make_run(tmp_path))
    by_term = [
        [chain_values(task) for task in run.plan.tasks if task.term == term] for term in run.plan.terms
    ]
    expected = sum(np.concatenate(values)[:, 0].mean(axis=0) for values in by_term)
    np.testing.assert_allclose(ub.load(tmp_path).mean["x"], expected, rtol=1e-12)


@pytest.mark.parametrize("per_file", [1, 5, 1000])
def test_neither_arrival_order_nor_filing_changes_a_bit(tmp_path, per_file):
    run = make_run(tmp_path / "shuffled", replicates=40)
    fill(run, random.Random(0).sample(run.plan.tasks, len(run.plan.tasks)), per_file)
    fill(make_run(tmp_path / "ordered", replicates=40))
    assert ub.load(tmp_path / "shuffled").to_dict() == ub.load(tmp_path / "ordered").to_dict()


def test_many_small_results_make_few_files_and_keep_their_records(tmp_path):
    run = fill(make_run(tmp_path, replicates=80), per_file=1)
    assert len(run.plan.tasks) > 200
    assert len(result_files(tmp_path)) < 50
    assert run.results().records() == [finished(task).record for task in run.plan.tasks]


def test_a_task_stored_twice_counts_once(tmp_path):
    run = fill(make_run(tmp_path))
    before = ub.load(tmp_path).to_dict()
    fill(run, run.plan.tasks[3:20], per_file=5)
    assert ub.load(tmp_path).to_dict() == before


def test_a_partial_run_uses_only_its_complete_prefix(tmp_path):
    run = make_run(tmp_path)
    missing = next(task for task in run.plan.tasks if task.replicates[0] == 3)
    result = ub.load(fill(run, set(run.plan.tasks) - {missing}).folder.location)
    assert (result.status, result.terms()[0]["count"]) == ("partial", 3 * 64)
    assert "partial" in dict(result.warnings)


@pytest.mark.parametrize("spoil", [flip_bit, lambda raw: raw[:-9], lambda raw: b""])
def test_a_damaged_file_is_left_out_named_and_set_aside(tmp_path, spoil):
    run = fill(make_run(tmp_path))
    assert verify(run).faults == []
    victim = result_files(tmp_path)[1]
    victim.write_bytes(spoil(victim.read_bytes()))
    result = ub.load(tmp_path)
    assert (result.status, result.tasks_done) == ("partial", len(run.plan.tasks) - 8)
    assert victim.name in dict(result.warnings)["damaged-file"]
    assert victim.name in verify(run).faults[0]
    assert victim.exists()
    run.results().tidy()
    assert not victim.exists()
    assert len(list((tmp_path / "damaged").iterdir())) == 1


def test_verify_notices_results_from_a_run_with_another_plan(tmp_path):
    fill(make_run(tmp_path / "theirs", chains=32))
    run = make_run(tmp_path / "ours")
    shutil.copytree(tmp_path / "theirs" / "results", tmp_path / "ours" / "results")
    assert "does not hold the chains" in verify(run).faults[0]


def test_a_full_disk_is_explained_and_leaves_no_partial_file(tmp_path, monkeypatch):
    run = make_run(tmp_path)
    fill(run, run.plan.tasks[:8])
    before = sorted(tmp_path.rglob("*"))

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(StorageError, match=r"disk is full.*Free some space"):
        fill(run, run.plan.tasks[8:])
    assert sorted(tmp_path.rglob("*")) == before


def test_other_files_in_the_directory_are_left_alone(tmp_path):
    run = fill(make_run(tmp_path))
    for name in ("notes.txt", "results/mine.parquet", "setup/mine.parquet", "draws/mine.parquet"):
        Folder(tmp_path).write(name, b"mine")
    before = sorted(tmp_path.rglob("*"))
    run.tidy()
    run.results().tidy()
    assert sorted(tmp_path.rglob("*")) == before
    assert ub.load(tmp_path).status == "complete"


def test_the_results_folder_reads_as_one_table(tmp_path):
    fill(make_run(tmp_path))
    table = pandas.read_parquet(tmp_path / "results").query("term == '0' and output == 0")
    assert table["size"].sum() == 8 * 64


def test_wide_results_are_read_one_at_a_time(tmp_path):
    run = fill(make_run(tmp_path, (Block("x", (5000,)),), replicates=16), per_file=2)
    results = run.results()
    tracemalloc.start()
    total = sum(result.moments.nbytes for result in results)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < total / 3
