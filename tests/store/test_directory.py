import datetime
import json
import math

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import ububu_dist as ub
from benchmarks.faults import flip_bit
from tests.synthetic import fill, make_run
from ububu_dist.job.options import Job
from ububu_dist.job.specs import PythonSpec
from ububu_dist.store.arrays import decode_arrays, encode_arrays
from ububu_dist.store.checkpoints import Checkpoints
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.folder import Folder
from ububu_dist.store.manifest import FORMAT
from ububu_dist.store.outcome import load_document
from ububu_dist.store.sealed import DamagedError
from ububu_dist.store.spares import spare_of
from ububu_dist.store.verify import verify
from ububu_dist.ububu.multilevel.records import Checkpoint


def test_arrays_of_any_shape_and_dtype_come_back_bit_for_bit():
    arrays = {
        "scalar": np.array(np.nan),
        "empty": np.zeros((0, 3), np.float32),
        "strided": np.arange(24, dtype=np.uint32).reshape(2, 3, 4).T,
        "text": np.array("dense"),
        "flags": np.array([True, False]),
        "several pieces": np.random.default_rng(0).random(2_500_000),
    }
    found = decode_arrays(pq.read_table(pa.BufferReader(encode_arrays(arrays))))
    for name, array in arrays.items():
        assert (found[name].dtype, found[name].shape) == (array.dtype, array.shape)
        assert found[name].tobytes() == array.tobytes()


def test_an_extended_plan_is_stored_as_it_is(tmp_path):
    run = make_run(tmp_path, replicates=50)
    first = run.plan.tasks
    run.extend(120)
    stored = RunDirectory.open(tmp_path).plan
    assert stored.tasks == run.plan.tasks
    assert stored.tasks[: len(first)] == first
    assert stored.tails.any()
    np.testing.assert_array_equal(stored.tails, run.plan.tails)


def test_a_jobs_dates_and_infinities_survive(tmp_path):
    args = {"since": datetime.date(2020, 2, 29), "bounds": [0, math.inf]}
    make_run(tmp_path).update(job=Job(model=PythonSpec(kind="python", entry="m.py:build", args=args)))
    assert RunDirectory.open(tmp_path).manifest.job.model.args == args


SPOILERS = {
    "edited": lambda file: file.write_text(file.read_text().replace('"samples": 50', '"samples": 51')),
    "emptied": lambda file: file.write_bytes(b""),
    "deleted": lambda file: file.unlink(),
}


@pytest.mark.parametrize("spoil", SPOILERS.values(), ids=SPOILERS)
def test_a_spoilt_manifest_is_read_from_its_spare_and_restored(tmp_path, spoil):
    fill(make_run(tmp_path))
    manifest, expected = tmp_path / "run.json", ub.load(tmp_path).to_dict()
    written = manifest.read_bytes()
    spoil(manifest)
    found = ub.load(tmp_path).to_dict()
    assert (found["quantities"], found["settings"]) == (expected["quantities"], expected["settings"])
    assert "damaged-file" in [warning["code"] for warning in found["warnings"]]
    assert "run.json" in verify(RunDirectory.open(tmp_path)).faults[0]
    assert RunDirectory.open(tmp_path).restore() == ["run.json"]
    assert (manifest.read_bytes(), verify(RunDirectory.open(tmp_path)).faults) == (written, [])


def test_a_manifest_is_refused_if_its_spare_is_spoilt_too(tmp_path):
    make_run(tmp_path)
    for name in ("run.json", "spare/run.json"):
        SPOILERS["edited"](tmp_path / name)
    with pytest.raises(DamagedError, match=r"run\.json"):
        ub.load(tmp_path)


def test_set_up_files_and_their_spares_mend_each_other(tmp_path):
    run = make_run(tmp_path)
    (tmp_path / run.setup.plan).write_bytes(b"")
    (tmp_path / spare_of(run.setup.readout)).write_bytes(b"")
    assert RunDirectory.open(tmp_path).plan.tasks == run.plan.tasks
    assert len(verify(run).faults) == 2
    assert (run.restore(), verify(run).faults) == ([run.setup.plan], [])


def test_a_spare_that_a_killed_writer_left_ahead_is_brought_back(tmp_path):
    run = make_run(tmp_path)
    before = (tmp_path / "run.json").read_bytes()
    run.extend(12)
    (tmp_path / "run.json").write_bytes(before)
    RunDirectory.open(tmp_path).restore()
    assert (tmp_path / "spare" / "run.json").read_bytes() == before


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    (tmp_path / "run.json").write_text(json.dumps({"format": FORMAT + 1}))
    with pytest.raises(ub.InputError, match=rf"format {FORMAT + 1}.*Upgrade"):
        ub.load(tmp_path)


def test_results_without_their_manifest_are_not_adopted(tmp_path):
    fill(make_run(tmp_path))
    for name in ("run.json", "spare/run.json"):
        (tmp_path / name).unlink()
    with pytest.raises(ub.InputError, match="holds results"):
        make_run(tmp_path)


def test_a_run_in_set_up_has_the_same_json_keys(tmp_path):
    run = make_run(tmp_path)
    planned = load_document(tmp_path)
    run.update(setup=None)
    early = load_document(tmp_path)
    assert early.keys() == planned.keys()
    assert early["settings"].keys() == planned["settings"].keys()
    assert (early["status"], early["tasks"]["done"], early["quantities"]) == ("partial", 0, [])


def test_repair_accepts_only_the_very_same_bytes(tmp_path):
    run = make_run(tmp_path)
    run.extend(12)
    for name in (run.setup.geometry, run.setup.plan):
        (tmp_path / name).write_bytes(b"spoilt")
    with pytest.raises(DamagedError, match="cannot be recomputed"):
        run.repair_setup({"centre": np.full(3, 1e-17)}, run.calibration)
    run.repair_setup({"centre": np.zeros(3)}, run.calibration)
    assert run.damaged_setup() == []


def test_only_the_latest_checkpoint_is_kept_and_a_damaged_one_is_dropped(tmp_path):
    checkpoints = Checkpoints(Folder(tmp_path))
    for progress in (0.25, 0.5):
        checkpoints.save(Checkpoint(7, progress, {"x": np.full(2, progress)}))
    latest = Checkpoints(Folder(tmp_path)).load(7)
    assert (latest.progress, latest.arrays["x"].tolist()) == (0.5, [0.5, 0.5])
    (file,) = (tmp_path / "checkpoints").iterdir()
    file.write_bytes(flip_bit(file.read_bytes()))
    assert Checkpoints(Folder(tmp_path)).load(7) is None
