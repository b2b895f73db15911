"""Whole runs on a real GPU. With UBUBU_DEVICE=h100 they run a GPU's code on a CPU, which checks the tests."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas
import pytest

import ububu_dist as ub
from benchmarks.coverage import log_gamma
from benchmarks.gpu.problems import PROBLEMS
from benchmarks.known_evidence import rates
from tests.fixtures import hierarchy, write
from tests.support import assert_within
from ububu_dist.cli.checkup.verdict import check_up
from ububu_dist.job.options import Resources
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.launch import Where
from ububu_dist.store.directory import RunDirectory

FIXTURES = Path(__file__).with_name("fixtures")


@pytest.fixture
def gpu():
    if jax.default_backend() != "gpu" and "UBUBU_DEVICE" not in os.environ:
        pytest.skip("needs a GPU")


@pytest.mark.gpu
@pytest.mark.usefixtures("gpu")
class TestOnAGpu:
    def test_the_doctor_finds_no_fault(self):
        (worker,) = check_up(Where(inline=True), Resources(), Voice())["workers"]
        assert (worker["faults"], worker["record"] != "cpu") == ([], True)

    @pytest.mark.parametrize("name", PROBLEMS)
    def test_a_run_has_the_known_moments(self, name):
        problem = PROBLEMS[name](True)
        # At the default size, half the runs of the Gaussian draw no deep tail, and warn of it, on any device.
        result = ub.estimate(problem.model, inline=True, target_ess=10**4)
        assert (problem.distance(result) < 4.5, result.unbiased) == (True, True)

    def test_a_brief_run_leaves_the_gpu_alone_unless_it_is_inline(self, tmp_path):
        devices, means = [], []
        for inline in (False, True):
            result = ub.estimate(log_gamma(5).model, tmp_path / str(inline), inline=inline, dtype="float64")
            devices += pandas.read_parquet(tmp_path / str(inline) / "results").device.unique().tolist()
            means.append(result.estimates.mean)
        assert devices == ["cpu", jax.devices()[0].device_kind]
        assert_within(4, *means, np.sqrt(2) * result.estimates.mcse)

    @pytest.mark.parametrize(
        ("name", "build"),
        [("format2", hierarchy.build), ("format3-sparse", write.walk), ("format3-fallback", write.walled)],
    )
    def test_tasks_that_a_cpu_stored_come_out_the_same(self, name, build, tmp_path):
        out = shutil.copytree(FIXTURES / name, tmp_path / "run", ignore=shutil.ignore_patterns("results"))
        assert ub.resume(out, model=build(), inline=True).status == "complete"
        again = {result.task: result.moments for result in RunDirectory.open(out).results()}
        stored = list(RunDirectory.open(FIXTURES / name).results())
        assert stored
        for result in stored:
            np.testing.assert_allclose(again[result.task], result.moments, rtol=1e-6, atol=1e-9)

    def test_the_evidence_is_the_known_one(self):
        found = ub.evidence((known := rates(20)).model("numpyro"), inline=True)
        assert_within(4, found.log_evidence, known.log_evidence, found.mcse)


def test_the_gpus_benchmark_passes_at_its_quick_size_on_any_device():
    command = [sys.executable, "-m", "benchmarks.gpu", "--quick"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=FIXTURES.parents[1])
    assert (done.returncode, "7 of 7 rows were sound" in done.stdout) == (0, True), done.stdout + done.stderr
