import shutil
from pathlib import Path

import numpy as np
import pyarrow
import pytest
from pyarrow import parquet

import ububu_dist as ub
from tests.fixtures import hierarchy, maps, write
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.verify import verify

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format2"


def test_a_stored_partial_run_opens_with_its_counts_of_tamed_kicks():
    assert verify(RunDirectory.open(FIXTURE)).faults == []
    partial = ub.load(FIXTURE).to_dict()
    assert (partial["status"], partial["settings"]["precondition"]) == ("partial", "transport")
    coarse, *_, fine = partial["taming"]
    assert coarse["kicks"] > coarse["tamed"] > fine["tamed"]


STORED = {
    "format2": hierarchy.build,
    **{f"format2-maps/{name}": build for name, (build, _) in maps.RUNS.items()},
    **{f"format3{name}": build for name, (build, _) in write.RUNS.items()},
    **{f"format4{name}": build for name, (build, _) in write.FORMAT_4.items()},
    **{f"format5{name}": build for name, (build, _) in write.FORMAT_5.items()},
    **{f"format3-maps/{name}": build for name, (build, _) in maps.FORMAT_3.items()},
}


@pytest.mark.parametrize("name", STORED)
def test_it_resumes_and_its_stored_tasks_come_out_the_same_when_computed_again(name, tmp_path):
    fixture, build = FIXTURE.parent / name, STORED[name]
    out = shutil.copytree(fixture, tmp_path / "run", ignore=shutil.ignore_patterns("results"))
    assert ub.resume(out, model=build(), inline=True).status == "complete"
    again = {result.task: result for result in RunDirectory.open(out).results()}
    stored = list(RunDirectory.open(fixture).results())
    assert stored
    for result in stored:
        np.testing.assert_allclose(again[result.task].moments, result.moments, rtol=1e-6, atol=1e-9)
        assert again[result.task].tamed == result.tamed
        if result.shares is not None:
            np.testing.assert_allclose(again[result.task].shares, result.shares, rtol=1e-6, atol=1e-9)


def test_an_earlier_releases_set_up_that_is_lost_with_its_spare_is_said_to_be_beyond_recomputing(tmp_path):
    out = shutil.copytree(FIXTURE.with_name("format2-maps") / "dense-polynomials", tmp_path / "run")
    for copy in out.glob("*/plan-*"):
        if pyarrow.__version__ not in parquet.read_metadata(copy).created_by:
            pytest.skip("another version of pyarrow writes the same plan in other bytes")
        copy.unlink()
    assert ub.resume(out, model=maps.log_gammas(2), inline=True).status == "complete"
    for copy in out.glob("*/geometry-*"):
        copy.unlink()
    with pytest.raises(ub.UbubuError, match=r"geometry.*cannot be recomputed.*new directory"):
        ub.resume(out, 4, model=maps.log_gammas(2), inline=True)


def test_the_stored_set_up_of_plain_draws_opens_and_serves_again(tmp_path, monkeypatch):
    out = shutil.copytree(FIXTURE.with_name("format4-draws"), tmp_path / "run")
    assert (ub.load(out).status, verify(RunDirectory.open(out)).faults) == ("partial", [])
    monkeypatch.setattr("ububu_dist.inference.planning.explore", None)
    assert ub.sample(write.walled(), 50, out=out, inline=True).posterior["x"].min() > 0.5


def test_other_priors_for_the_same_density_are_refused(tmp_path):
    out = shutil.copytree(FIXTURE, tmp_path / "run")
    with pytest.raises(ub.InputError, match="priors are not those"):
        ub.resume(out, model=hierarchy.build(lambda p: {"level": (p["mu"], 2.0)}), inline=True)
