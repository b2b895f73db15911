import shutil
from pathlib import Path

import numpy as np
import pandas

import ububu_dist as ub
from benchmarks.harness import records
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.verify import verify

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format1"


def test_a_stored_partial_run_of_format_1_opens_and_resumes(tmp_path):
    out = shutil.copytree(FIXTURE, tmp_path / "run")
    assert verify(RunDirectory.open(out)).faults == []
    partial, stored = ub.load(out), records(out)
    assert (partial.status, 3 <= partial.reduction.replicates < 8) == ("partial", True)
    complete = ub.resume(out, inline=True)
    assert complete.status == "complete"
    assert set(stored) < set(records(out))
    for result in (partial, complete):
        assert np.all(abs(result.mean["x"]) < 4 * result.mcse["x"])
        assert np.all(abs(result.sd["x"] - [1, 0.5]) < 4 * result.sd_mcse["x"])


def test_its_stored_tasks_come_out_the_same_when_computed_again(tmp_path):
    out = shutil.copytree(FIXTURE, tmp_path / "run", ignore=shutil.ignore_patterns("results"))
    ub.resume(out, inline=True)
    again = {result.task: result.moments for result in RunDirectory.open(out).results()}
    stored = list(RunDirectory.open(FIXTURE).results())
    assert len(stored) > 3
    for result in stored:
        np.testing.assert_allclose(again[result.task], result.moments, rtol=1e-8, atol=1e-12)


def test_it_resumes_untamed_to_the_result_that_its_own_release_gives(tmp_path):
    out = shutil.copytree(FIXTURE, tmp_path / "run")
    result = ub.resume(out, replicates=10, inline=True)
    assert (result.settings["kick_limit"], result.taming()) == (None, [])
    np.testing.assert_allclose(
        result.estimates.mean, [0.005305222849, -0.003313549705, 0.9657028113], rtol=1e-7
    )
    assert RunDirectory.open(out).manifest.format == 5
    assert verify(RunDirectory.open(out)).faults == []
    assert pandas.read_parquet(out / "results").task.nunique() == len(result.plan.tasks)


def test_the_same_job_still_matches_it(tmp_path):
    out, job = shutil.copytree(FIXTURE, tmp_path / "run"), tmp_path / "job.toml"
    job.write_text('seed = 1\n[model]\nkind = "gaussian"\ndimension = 2\ncondition_number = 4\n')
    result = ub.run(job, out, inline=True, chains=128, replicates=8, samples=40, control_variates=False)
    assert set(records(FIXTURE)) < set(records(out))
    assert result.status == "complete"
