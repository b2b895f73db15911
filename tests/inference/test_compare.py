import json

import jax.numpy as jnp
import numpy as np
import pytest

import ububu_dist as ub
from ububu_dist.cli import main
from ububu_dist.inference.compare.efficiency import Units
from ububu_dist.store.directory import RunDirectory

JOB = """
[model]
kind = "gaussian"
dimension = 6
condition_number = 4
[estimator]
precondition = "none"
control_variates = false
chains = 32
replicates = 8
samples = 50
"""


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    path = tmp_path_factory.mktemp("compare") / "job.toml"
    path.write_text(JOB)
    return path


@pytest.fixture(scope="module")
def comparison(job):
    return ub.compare(job, job.parent / "run", inline=True)


def test_rhmc_is_tuned_and_finds_the_gaussians_moments(comparison):
    found, settings = comparison.rhmc.estimates, comparison.rhmc.settings
    assert 0.65 <= settings["acceptance"] <= 0.8
    most_steps = 2 * settings["mean_length"] - 1  # that fit in half a period of the widest direction, sd 1
    assert most_steps == np.pi // settings["step_size"]
    assert (np.abs(found.mean) < 4 * found.mcse)[:6].all()
    assert (np.abs(found.sd[:6] - np.linspace(1, 4, 6) ** -0.5) < 4 * found.sd_mcse[:6]).all()
    assert comparison.agreement()["largest"] < 4
    assert comparison.rhmc.gradient_evaluations == pytest.approx(comparison.ububu.gradient_evaluations, 0.01)


def test_replicates_add_up_to_the_runs_own_result(comparison):
    result = comparison.result
    units = Units.of_run(RunDirectory.open(result.out))
    np.testing.assert_allclose(units.estimates()[:8], result.estimates[:8], rtol=1e-8)
    assert units.gradients.sum() == pytest.approx(sum(result.reduction.gradient_evaluations.values()))


def test_the_command_reuses_the_run_and_prints_either_form(job, comparison, capsys, monkeypatch):
    monkeypatch.setenv("UBUBU_CACHE", "off")

    def printed(*flags):
        with pytest.raises(SystemExit, match="0"):
            main(["compare", str(job), "--out", comparison.result.out, "--inline", *flags])
        return capsys.readouterr().out

    assert json.loads(printed("--json"))["quantities"] == comparison.to_dict()["quantities"]
    assert "gradients/ESS, median" in printed("--budget", "1e4")


def test_a_log_density_too_large_for_float32_moves_rhmc_to_float64():
    model = ub.Model(lambda x: 1e8 - jnp.sum(x**2) / 2, init=np.zeros(3))
    found = ub.compare(model, inline=True, dtype="float32", chains=8, replicates=4, samples=20)
    assert found.rhmc.settings["dtype"] == "float64"
    assert "rhmc-float64" in dict(found.warnings)
    assert (np.abs(found.rhmc.estimates.sd - 1) < 4 * found.rhmc.estimates.sd_mcse).all()


@pytest.mark.parametrize("bad", [{"budget": 0}, {"budget": float("nan")}, {"rhmc_chains": 1}])
def test_bad_sizes_are_refused_before_any_work(job, tmp_path, bad):
    with pytest.raises(ub.InputError, match="Give"):
        ub.compare(job, tmp_path / "run", inline=True, **bad)
    assert not (tmp_path / "run").exists()
