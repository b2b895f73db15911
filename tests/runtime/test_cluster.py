"""A head and two nodes with two declared GPUs each. The tests share it, and the last ones destroy it."""

import json
import sys

import pytest

import ububu_dist as ub
from benchmarks import faults
from benchmarks.cluster import Cluster
from benchmarks.harness import Command, records
from tests.runtime.test_batches import numbers, write_stores

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs several loopback addresses")


@pytest.fixture(scope="module")
def cluster():
    with Cluster(nodes=2, gpus=2) as started:
        yield started


def test_a_submitted_model_runs_on_four_gpus_and_gives_the_local_result(cluster, job, reference, tmp_path):
    submission = cluster.submit(job, tmp_path, "--json")
    document = submission.document()
    assert faults.difference(reference, document) < 1e-6
    pins = {(record.node, record.gpu) for record in records(tmp_path)}
    assert pins == {(cluster.facts[node], gpu) for node in ("node1_ip", "node2_ip") for gpu in "01"}
    assert "Sampling" in submission.stderr
    assert "cpu-fallback" in [warning["code"] for warning in document["warnings"]]

    different = cluster.submit(job, tmp_path, "--set", "seed=6")
    assert (different.code, different.stdout) == (2, "")
    assert "seed was 5" in different.stderr

    again = cluster.submit(job, tmp_path)
    assert (again.code, "To halve the errors: ububu submit" in again.stdout) == (0, True)

    detached = cluster.submit(job, tmp_path, "--no-wait", "--json")
    assert detached.code == 0
    assert json.loads(detached.stdout)["job_id"] in json.loads(detached.stdout)["stop"]


def test_a_submitted_job_with_by_fits_every_group_as_a_local_run_does(cluster, tmp_path):
    job = write_stores(tmp_path, ["Leeds", "York", "=1+1"])
    there = cluster.submit(job, tmp_path / "there", "--json").document()
    assert numbers(there) == numbers(ub.run(job, inline=True).to_dict())
    assert list(ub.load(tmp_path / "there")) == ["=1+1", "Leeds", "York"]


@pytest.mark.parametrize("token", ["wrong", None])
def test_a_wrong_token_or_none_gets_one_line(cluster, job, tmp_path, token):
    variables = {"RAY_AUTH_TOKEN": token, "RAY_AUTH_TOKEN_PATH": None, "HOME": str(tmp_path)}
    submission = cluster.submit(job, tmp_path, **variables)
    attached = Command("run", job, "--out", tmp_path, "--address", cluster.facts["address"], **variables)
    for command in (submission, attached):
        assert (command.code, "RAY_AUTH_TOKEN" in command.stderr) == (2, True)
        assert "RAY_AUTH_MODE=disabled" in command.stderr.splitlines()[-1]
    assert len(submission.stderr.splitlines()) == 1
    assert len(attached.stderr.splitlines()) <= 2  # Ray's own library logs the refusal too


@pytest.mark.fault
def test_a_killed_actor_changes_nothing(cluster, job, reference, tmp_path):
    assert faults.difference(reference, faults.actor_killed(job, tmp_path, cluster)) < 1e-6


@pytest.mark.fault
def test_killed_nodes_and_a_new_one_change_nothing(cluster, job, reference, tmp_path):
    assert faults.difference(reference, faults.nodes_replaced(job, tmp_path, cluster)) < 1e-6


@pytest.mark.fault
def test_a_job_whose_head_was_killed_resumes_when_submitted_again(cluster, job, reference, tmp_path):
    assert faults.difference(reference, faults.head_killed(job, tmp_path, cluster)) < 1e-6
