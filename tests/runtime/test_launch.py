import sys

import numpy as np
import pytest

import ububu_dist as ub
from benchmarks.coverage import log_gamma
from ububu_dist.job.options import Resources
from ububu_dist.runtime.launch import Where
from ububu_dist.store.directory import RunDirectory


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr("ububu_dist.runtime.launch.cores", lambda: 2)


@pytest.mark.parametrize(
    ("where", "resources", "gpu", "seconds", "here"),
    [
        (Where(), Resources(), False, 1, True),
        (Where(), Resources(), False, 100, False),
        (Where(inline=True), Resources(workers=2), True, 100, True),
        (Where(address="local"), Resources(), False, 1, False),
        (Where(), Resources(workers=1), False, 1, False),
        (Where(), Resources(), True, 10, True),
        (Where(), Resources(), True, 100, False),
        (Where(), Resources(gpus_per_worker=1), True, 1, False),
        (Where(), Resources(gpus_per_worker=0), True, 1, True),
    ],
)
def test_only_brief_work_that_asks_for_nothing_stays_here(monkeypatch, where, resources, gpu, seconds, here):
    monkeypatch.setattr("shutil.which", lambda _: gpu)
    monkeypatch.delitem(sys.modules, "ray", raising=False)
    assert where.stays_here(resources, seconds) == here


def test_one_core_starts_ray_only_on_request(monkeypatch):
    monkeypatch.setattr("ububu_dist.runtime.launch.cores", lambda: 1)
    monkeypatch.delitem(sys.modules, "ray", raising=False)
    assert [Where().stays_here(Resources(workers=n, gpus_per_worker=0), 100) for n in (None, 1)] == [
        True,
        False,
    ]


def test_a_run_gives_the_same_result_here_and_when_it_moves_to_ray(tmp_path, monkeypatch):
    def run(name):
        result = ub.estimate(log_gamma(2.0).model, tmp_path / name, chains=8, replicates=8)
        return result, {record.worker for record in RunDirectory.open(tmp_path / name).results().records()}

    here, workers = run("here")
    assert workers == {"inline"}
    monkeypatch.setattr("ububu_dist.runtime.launch.RAY_START_SECONDS", 1e-9)
    there, workers = run("there")
    assert "inline" not in workers
    assert there.settings == here.settings
    np.testing.assert_allclose(there.estimates[:5], here.estimates[:5], rtol=1e-7)


def test_plain_draws_are_the_same_here_and_on_workers(monkeypatch):
    model = ub.Model(lambda x: -x @ x / 2 - x[0] ** 4, np.zeros(3))
    monkeypatch.setattr("ububu_dist.inference.chains._BATCH_SECONDS", 1e-9)
    here = ub.sample(model, 50, inline=True).posterior["x"]
    monkeypatch.setattr("ububu_dist.inference.chains.RAY_START_SECONDS", 1e-9)
    monkeypatch.setattr("ububu_dist.inference.chains.HostChains.kernel", None)  # in this process only
    np.testing.assert_allclose(ub.sample(model, 50, workers=2).posterior["x"], here, atol=1e-6)
