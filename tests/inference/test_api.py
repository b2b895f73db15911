import re
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace
from typing import get_type_hints

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pydantic import TypeAdapter
from scipy.special import digamma

import ububu_dist as ub
from benchmarks.faults import flip_bit, write_job
from benchmarks.harness import records, result_files
from ububu_dist.inference import driver as pipeline
from ububu_dist.job.options import Estimator, Resources
from ububu_dist.store.outcome import load_document

SMALL = {"inline": True, "chains": 32, "replicates": 4, "samples": 40, "dtype": "float64"}


def log_gamma(shapes=(10.0, 20.0)):
    return ub.Model(
        lambda p, a: jnp.sum(a * p["weight"] - jnp.exp(p["weight"])),
        {"weight": jnp.zeros(2)},
        np.array(shapes),
    )


def quantities(result):
    return result.to_dict()["quantities"]


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    ub.estimate(log_gamma(), folder / "object", keep_draws=5, **SMALL)
    ub.run(write_job(folder, 4), folder / "file", **SMALL)
    return folder


@pytest.fixture
def runs(originals, tmp_path, monkeypatch):
    """A copy of both runs, and of the job's files. The pilot must not run again."""
    monkeypatch.setattr(pipeline, "tune", None)
    return shutil.copytree(originals, tmp_path / "moved")


def test_estimate_without_out_keeps_nothing_and_changes_no_global_state(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    before = dict(jax.config.values), signal.getsignal(signal.SIGTERM)
    result = ub.estimate(log_gamma(), **SMALL)
    assert np.all(abs(result.mean["weight"] - digamma([10, 20])) < 4 * result.mcse["weight"])
    assert (result.out, list(tmp_path.iterdir())) == (None, [])
    assert (dict(jax.config.values), signal.getsignal(signal.SIGTERM)) == before
    assert capsys.readouterr().out == ""


def test_a_lost_file_is_recomputed_exactly_and_no_other_task_is(runs):
    out = runs / "object"
    whole = ub.load(out)
    result_files(out)[0].unlink()
    kept = records(out)
    assert "ub.resume(" in dict(ub.load(out).warnings)["partial"]
    assert quantities(ub.estimate(log_gamma(), out, keep_draws=5, **SMALL)) == quantities(whole)
    assert set(kept) < set(records(out))


def test_a_python_objects_run_resumes_only_with_the_same_model(runs):
    with pytest.raises(ub.InputError, match=r"ub\.resume\(.*model=model\)"):
        ub.resume(runs / "object", inline=True)
    with pytest.raises(ub.InputError, match="different job"):
        ub.resume(runs / "object", model=log_gamma((10.0, 21.0)), inline=True)
    assert ub.resume(runs / "object", 6, model=log_gamma(), inline=True).terms()[0]["count"] == 6 * 32


def test_a_moved_job_resumes_its_run_even_after_an_extension(runs):
    kept = records(runs / "file")
    extended = ub.resume(runs / "file", 8, inline=True)
    again = ub.run(runs / "job.toml", runs / "file", workers=3, **SMALL)
    assert again.settings["replicates"] == 8
    assert quantities(again) == quantities(extended)
    assert set(kept) < set(records(runs / "file"))
    with pytest.raises(ub.InputError, match="can only grow"):
        ub.resume(runs / "file", 4, inline=True)


@pytest.mark.parametrize("kind", ["object", "file"])
def test_the_same_call_with_more_replicates_extends_the_run(runs, kind):
    def call(replicates):
        options = SMALL | {"replicates": replicates}
        if kind == "file":
            return ub.run(runs / "job.toml", runs / kind, **options)
        return ub.estimate(log_gamma(), runs / kind, keep_draws=5, **options)

    kept, copy = records(runs / kind), shutil.copytree(runs / kind, runs / "copy")
    extended = call(7)
    assert set(kept) < set(records(runs / kind))
    model = log_gamma() if kind == "object" else None
    assert quantities(extended) == quantities(ub.resume(copy, 7, model=model, inline=True))
    assert quantities(call(7)) == quantities(call(4)) == quantities(extended)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"chains": 64}, "chains was 32 and is now 64"),
        ({"seed": 6}, "seed"),
        ({"replicates": 3}, "To go on with its 4 replicates"),
        ({"replicates": 9, "chains": 64}, "chains was 32 and is now 64"),
    ],
)
def test_a_different_job_is_refused_by_name(runs, change, message):
    with pytest.raises(ub.InputError, match=message):
        ub.run(runs / "job.toml", runs / "file", **SMALL | change)


@pytest.mark.parametrize(("file", "role"), [("shapes.txt", "shapes"), ("density.py", "density.py")])
def test_changed_data_or_source_is_refused_by_name(runs, file, role):
    (runs / file).write_text((runs / file).read_text() + "\n#")
    with pytest.raises(ub.InputError, match=f"{role} has changed"):
        ub.run(runs / "job.toml", runs / "file", **SMALL)


def test_a_damaged_geometry_is_recomputed(originals, tmp_path):
    out = shutil.copytree(originals / "file", tmp_path / "run")
    (geometry,) = out.glob("setup/geometry*")
    intact = geometry.read_bytes()
    for copy in (geometry, out / "spare" / geometry.name):
        copy.write_bytes(flip_bit(intact))
    ub.resume(out, inline=True)
    assert geometry.read_bytes() == intact


@pytest.mark.parametrize("losses", [2, 3])
def test_results_that_are_lost_as_they_are_written_are_computed_again_twice(tmp_path, monkeypatch, losses):
    sample, left = pipeline.Driver._sample, [losses]

    def lossy(driver, results):
        sample(driver, results)
        if left[0]:
            left[0] -= 1
            result_files(tmp_path)[0].write_bytes(b"spoilt")

    monkeypatch.setattr(pipeline.Driver, "_sample", lossy)
    with pytest.raises(ub.UbubuError, match="Check the disk") if losses == 3 else nullcontext():
        assert ub.estimate(log_gamma(), tmp_path, **SMALL).status == "complete"


def test_draws_are_weighted_to_the_posterior_over_the_complete_prefix(runs):
    out = runs / "object"
    ub.resume(out, 40, model=log_gamma(), inline=True)
    draws = ub.load_draws(out)
    assert list(draws) == ["term", "level", "replicate", "chain", "weight", "weight[0]", "weight[1]"]
    assert draws.weight.sum() == pytest.approx(1)
    by_replicate = 40 * (draws.weight * draws["weight[0]"]).groupby(draws.replicate).sum()
    assert abs(by_replicate.mean() - digamma(10)) < 4 * by_replicate.sem()
    max(out.glob("draws/*.parquet")).write_bytes(b"spoilt")
    partial = ub.load_draws(out)
    assert partial.replicate.max() + 1 == ub.load(out).reduction.replicates < 40
    assert partial.weight.sum() == pytest.approx(1)


def test_a_failed_set_up_is_recorded_and_does_not_block_a_corrected_model(tmp_path):
    with pytest.raises(ub.NumericalError):
        ub.estimate(ub.Model(lambda x: -(x[0] ** 2), jnp.zeros(2)), tmp_path, **SMALL)
    assert load_document(tmp_path)["status"] == "failed"
    assert ub.estimate(log_gamma(), tmp_path, **SMALL).status == "complete"


def test_a_bare_function_is_not_a_model():
    with pytest.raises(ub.InputError, match=r"ub\.Model"):
        ub.estimate(lambda x: -x @ x)


def test_a_limit_that_moves_within_the_posterior_is_a_different_job(tmp_path):
    def model(limit):
        return ub.Model(lambda x: -((x - 109) ** 2) / 8, 0.0, None, lambda x: {"x": x, "high": x > limit})

    ub.estimate(model(108), tmp_path, inline=True, quantiles=[])
    assert ub.estimate(model(108), tmp_path, inline=True, quantiles=[]).status == "complete"
    with pytest.raises(ub.InputError, match="changed within its posterior"):
        ub.estimate(model(120), tmp_path, inline=True, quantiles=[])


def test_the_typed_options_are_the_jobs_keys_and_take_its_values():
    sections = (Estimator, Resources)
    fields = {key: field for section in sections for key, field in section.model_fields.items()}
    hints = get_type_hints(ub.Options)
    assert set(hints) == {*fields, "seed", "start", "setup_from"}
    for key, field in fields.items():
        assert TypeAdapter(hints[key]).validate_python(field.default, strict=True) == field.default
    for key in ("gradients", "precondition", "dtype"):
        assert hints[key] == fields[key].annotation | None


def test_mypy_finds_a_misspelt_option_a_wrong_value_and_a_missing_name(tmp_path):
    calls = ['estimate(model, seed=1, dtype="float32", quantiles=[0.1])', "estimate(model, target_es=1)"]
    calls += ['sample(model, dtype="float16")', 'evidence(model, workers="two")', "estimat(model)"]
    script = "import ububu_dist as ub\nmodel = ub.Model()\n" + "".join(f"ub.{call}\n" for call in calls)
    flags = ["--config-file=", f"--cache-dir={tmp_path}", "--follow-imports=silent", "--no-site-packages"]
    said = subprocess.run(
        [sys.executable, "-m", "mypy", *flags, "--command", script],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert re.findall(r"<string>:(\d+): error", said.stdout) == ["4", "5", "6", "7"], said


def test_a_model_that_would_exhaust_the_memory_is_refused_before_its_set_up(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=5e7))
    monkeypatch.setattr("ububu_dist.inference.driver.tune", None)
    with pytest.raises(ub.InputError, match="10,000 parameters needs about"):
        ub.estimate(ub.Model(lambda x: -x @ x, np.zeros(10_000)), inline=True)


@pytest.mark.parametrize("call", [ub.estimate, ub.sample])
def test_an_interrupted_set_up_says_how_to_go_on(call, monkeypatch, tmp_path, capsys):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("ububu_dist.inference.planning.explore", interrupt)
    with pytest.raises(KeyboardInterrupt):
        call(ub.Model(lambda x: -x @ x, np.zeros(2)), out=tmp_path / "run", inline=True)
    said = capsys.readouterr().err
    assert "finished work stored" in said
    assert ("ub.resume" in said) == (call is ub.estimate)


def test_a_directory_that_holds_only_the_set_up_of_plain_draws_says_so(tmp_path):
    ub.sample(
        ub.Model(lambda x: -x @ x, np.zeros(2), well_behaved=True), 20, out=tmp_path / "run", inline=True
    )
    assert (
        "For plain draws or the evidence, give that command"
        in dict(ub.load(tmp_path / "run").warnings)["partial"]
    )


def test_a_nan_in_the_data_is_refused_by_its_name():
    import numpyro

    def model(x, dose):
        numpyro.sample(
            "y",
            numpyro.distributions.Normal(numpyro.sample("b", numpyro.distributions.Normal()) * dose),
            obs=x,
        )

    data = {"x": np.ones(3), "dose": np.array([1, np.nan, 2])}
    plain = ub.Model(lambda b, data: -((data["x"] - b * data["dose"]) ** 2).sum(), 0.0, data)
    for each in (plain, ub.from_numpyro(model, **data)):
        with pytest.raises(ub.NumericalError, match=r'"dose" is NaN at \[1\]'):
            ub.estimate(each, inline=True)
