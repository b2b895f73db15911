"""Models given nothing but a density get the right answer."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ububu_dist as ub
from benchmarks import posteriordb
from benchmarks.coverage import TARGETS, Repeater, coverage


@pytest.mark.parametrize(
    "name",
    [name if name == "kidiq" else pytest.param(name, marks=pytest.mark.long) for name in posteriordb.MODELS],
)
def test_posteriordb_references_are_matched(shared_data, name):
    model, reference = posteriordb.load(shared_data, name)
    result = ub.estimate(model, inline=True)
    assert np.abs(posteriordb.disagreements(result, reference)).max() < 4
    assert result.estimates.worst_ess > 5000
    assert not result.warnings
    # A survey has a budget of its own, however short the run that it makes possible.
    survey = 100_000 * (result.settings["precondition"] == "transport")
    assert result.calibration.gradient_evaluations - survey < 0.25 * result.gradient_evaluations
    assert sum(result.reduction.gradient_evaluations.values()) < 10 * result.estimates.worst_ess
    assert (result.settings["precondition"] == "transport") == (name == "eight_schools")


def test_intervals_cover_the_truth():
    seeds = 40  # benchmarks.coverage has more, and other targets
    means, sds, _ = coverage(TARGETS["log-gamma(2)"], seeds, chains=16)
    assert min(means, sds) * seeds >= stats.binom.ppf(1e-3, seeds, 0.95)


@pytest.mark.long
def test_control_variates_never_cost_much_on_eight_schools(shared_data):
    model, _ = posteriordb.load(shared_data, "eight_schools")
    fixed = {
        "precondition": "dense",
        "step_size": 0.15,
        "samples": 1000,
        "burn_in": 100,
        "burn_in_per_level": 40,
        "level_fraction": 1 / 16,
        "quantiles": [],
    }
    on, off = (
        Repeater(model, chains=64, replicates=64, control_variates=flag, **fixed).run(0)
        for flag in (True, False)
    )
    assert np.max((on.estimates.mcse / off.estimates.mcse) ** 2) < 1.2


def test_a_tail_probability_is_right_and_gets_a_slower_level_decay():
    model = ub.Model(lambda x: -0.5 * x**2, 0.0, observables=lambda x: {"beyond": x > 1.5})
    result = ub.estimate(model, inline=True)
    assert abs(result.mean["beyond"] - stats.norm.sf(1.5)) < 4 * result.mcse["beyond"]
    assert result.settings["level_decay"] == pytest.approx(8**0.5)


def test_a_costly_default_run_is_cut_and_many_replicates_are_not(monkeypatch):
    repeater = Repeater(TARGETS["log-gamma(2)"].model)
    usual = repeater.tune(0).settings
    repeater.estimator = repeater.estimator.model_copy(update={"replicates": 10**6})
    many = repeater.tune(0).settings  # its wider trial may choose another step, for chains of the same time
    assert abs(many.samples * many.step_size - usual.samples * usual.step_size) < usual.step_size
    repeater.estimator = repeater.estimator.model_copy(update={"replicates": None})
    monkeypatch.setattr("ububu_dist.tuning.allocation.DEFAULT_SECONDS", 1e-5)
    cut = repeater.tune(0).settings
    assert (cut.chains, cut.replicates) == (4, 8)
    assert cut.burn_in <= cut.samples < 2 * cut.burn_in


def test_a_poor_laplace_fit_is_refined():
    # The Hessian at the mode is zero, so the Laplace Gaussian is no guide at all.
    result = ub.estimate(ub.Model(lambda x: -(x**4), 1.0), inline=True, chains=16, precondition="dense")
    assert abs(result.sd["x"] - stats.gennorm(4).std()) < 4 * result.sd_mcse["x"]
    assert result.estimates.worst_ess > 20_000


@pytest.mark.parametrize("target_ess", [3e11, 3e12])  # the smallest run gives about 1e11
def test_target_ess_is_met_within_a_factor_of_two(shared_data, target_ess):
    result = ub.estimate(posteriordb.load(shared_data, "kidiq")[0], inline=True, target_ess=target_ess)
    assert 0.5 < result.estimates.ess.min() / target_ess < 2


@pytest.mark.parametrize(("offset", "dtype"), [(0.0, "float32"), (1e6, "float64")])
def test_float32_is_chosen_only_where_it_is_accurate(offset, dtype):
    model = ub.Model(lambda x: -jnp.sum(jnp.cosh(x - offset)), np.full(2000, offset))
    assert Repeater(model, chains=1, replicates=2, samples=4, quantiles=[]).run(0).settings["dtype"] == dtype
