"""Where coupled chains cannot be trusted, Metropolised ones give the answer."""

import json
from unittest.mock import patch

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ububu_dist as ub
from benchmarks import random_targets
from tests.fixtures.write import all_but_the_last, walled
from tests.support import assert_within
from ububu_dist.diagnostics.roughness import Roughness
from ububu_dist.report.html.page import render_page
from ububu_dist.report.terminal import render
from ububu_dist.store.directory import RunDirectory

TRUNCATED = stats.truncnorm(0.5, np.inf)


def assert_moments(result, mean, sd):
    assert_within(4.5, result.mean["x"], mean, result.mcse["x"])
    assert_within(4.5, result.sd["x"], sd, result.sd_mcse["x"])


def test_a_wall_gets_its_moments_and_quantiles_with_the_usual_diagnostics(tmp_path):
    result = ub.estimate(walled(), tmp_path, inline=True)
    assert_moments(result, TRUNCATED.mean(), TRUNCATED.std())
    assert result.estimates.worst_ess > 1000
    for p in (0.025, 0.5, 0.975):
        assert_within(4.5, result.quantile(p)["x"], TRUNCATED.ppf(p), result.quantile_mcse(p)["x"])

    document = json.loads(json.dumps(ub.load(tmp_path).to_dict(), allow_nan=False))
    assert (document["method"], document["unbiased"], document["divergences"]) == ("rhmc", False, 0)
    assert 1 < document["quantities"][0]["r_hat"] < 1.01
    (warning,) = document["warnings"]
    assert warning["code"] == "fallback"
    assert "wall in x" in warning["message"]
    assert "bound its prior" in warning["message"]
    for text in (render(result), render_page(RunDirectory.open(tmp_path))):
        assert "R-hat up to 1.00" in text


@pytest.mark.parametrize("seed", [5, 6], ids=["walls", "jumps"])
def test_walls_and_jumps_that_lie_askew_are_right(seed):
    known = random_targets.draw(seed)
    result = ub.estimate(known.model, inline=True)
    assert [notice.code for notice in result.warnings] == ["fallback"]
    assert_moments(result, known.mean, known.sd)


def test_a_jump_that_the_inspection_misses_is_caught_by_the_warm_ups_chains(monkeypatch):
    monkeypatch.setattr("ububu_dist.diagnostics.checks.inspect", lambda *_: Roughness())
    result = ub.estimate(ub.Model(lambda x: 1.0 * (x > 0) - x**2 / 2, 0.0), inline=True)
    assert "disagree with the warm-up's on x" in dict(result.warnings)["fallback"]
    mean = np.sqrt(2 / np.pi) * np.tanh(0.5)
    assert_moments(result, mean, np.sqrt(1 - mean**2))


@pytest.mark.parametrize("seed", [pytest.param(1, marks=pytest.mark.long), 7151])
def test_modes_that_chains_seldom_cross_are_both_counted(seed):
    def logdensity(x):
        return jnp.logaddexp(-((x[0] - 3.5) ** 2) / 2, -((x[0] + 3.5) ** 2) / 2) - x[1] ** 2 / 2

    result = ub.estimate(ub.Model(logdensity, np.array([0.5, 0.2])), inline=True, seed=seed)
    assert_moments(result, 0, np.sqrt([1 + 3.5**2, 1]))


def test_a_run_that_is_stopped_resumes_and_extends_to_the_undisturbed_result(tmp_path, monkeypatch):
    options = {"inline": True, "chains": 64, "samples": 3000, "burn_in": 50}
    whole = ub.estimate(walled(), tmp_path / "whole", replicates=4, **options)
    assert whole.terms()[0]["count"] == 256
    assert whole.terms()[0]["gradient_evaluations"] == 256 * 3050 * (whole.settings["leapfrog_steps"] + 1)

    monkeypatch.setenv("UBUBU_CHECKPOINT_SECONDS", "0")
    with patch("ububu_dist.runtime.scheduler.schedule", all_but_the_last), pytest.raises(KeyboardInterrupt):
        ub.estimate(walled(), tmp_path / "stopped", replicates=4, **options)
    assert ub.load(tmp_path / "stopped").status == "partial"
    resumed = ub.resume(tmp_path / "stopped", model=walled(), inline=True)
    assert resumed.to_dict()["quantities"] == whole.to_dict()["quantities"]

    extended = ub.resume(tmp_path / "stopped", 16, model=walled(), inline=True)
    assert 0.4 < extended.mcse["x"] / whole.mcse["x"] < 0.6
    assert_moments(extended, TRUNCATED.mean(), TRUNCATED.std())


def test_rounding_that_is_all_the_variance_left_is_no_reason_to_fall_back():
    model = ub.Model(lambda x: -jnp.sum((x - 2000) ** 2) / 2, np.full(3, 2000.0))
    result = ub.estimate(model, inline=True, dtype="float32", chains=4)
    assert result.method == "ububu"
    assert_moments(result, 2000, 1)


def test_pairs_too_slow_for_a_default_run_are_not_tried(monkeypatch):
    monkeypatch.setattr("ububu_dist.ububu.pilot.trial.MOST_SECONDS", 0.1)
    sds = np.array([1, 0.01])
    model = ub.Model(lambda x: -jnp.sum((x / sds) ** 2) / 2, np.zeros(2))
    result = ub.estimate(model, inline=True, precondition="none")
    assert "meet too slowly" in dict(result.warnings)["fallback"]
    assert_moments(result, 0, sds)
    assert ub.estimate(model, inline=True, precondition="none", chains=4).method == "ububu"


def test_a_target_sizes_it():
    result = ub.estimate(walled(), inline=True, target_ess=100_000)
    assert 100_000 < result.estimates.worst_ess < 1_000_000


def test_so_do_minutes_and_inexact_gradients_give_way_to_exact_ones():
    model = ub.Model(lambda x: 1.0 * (x > 0) - x**2 / 2, 0.1)
    result = ub.estimate(model, inline=True, minutes=0.02, gradients="approx")
    assert (result.method, result.settings["gradients"], result.settings["minutes"]) == (
        "rhmc",
        "exact",
        0.02,
    )
    assert_within(4.5, result.mean["x"], np.sqrt(2 / np.pi) * np.tanh(0.5), result.mcse["x"])


def test_it_can_be_asked_for_and_reports_divergences_and_chains_that_disagree():
    model = ub.Model(lambda x: -(x**4), 0.0)
    options = {"inline": True, "fallback": "always", "chains": 8, "samples": 50}
    unstable = ub.estimate(model, step_size=3.0, leapfrog_steps=8, **options)
    assert unstable.divergences > 100
    assert "divergences" in dict(unstable.warnings)
    slow = ub.estimate(model, step_size=0.01, leapfrog_steps=1, burn_in=5, **options)
    assert slow.r_hat["x"] > 2
    assert {"r-hat", "not-mixing"} <= set(dict(slow.warnings))


def test_plain_draws_respect_the_wall():
    draws = ub.sample(walled(), inline=True).posterior["x"].to_numpy()
    assert draws.min() > 0.5
    assert abs(draws.mean() - TRUNCATED.mean()) < 4.5 * TRUNCATED.std() / np.sqrt(500)
