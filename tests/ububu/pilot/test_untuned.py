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
    assert result.estimates.worst_ess > 1000
    assert not result.warnings
    assert result.settings["precondition"] == "low-rank"


def test_intervals_cover_the_truth():
    seeds = 40  # benchmarks.coverage has more, and other targets
    means, sds, _ = coverage(TARGETS["log-gamma(2)"], seeds, sharing=4, chains=16)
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


def test_a_default_run_gives_a_cheap_model_more_and_a_costly_one_an_ess_of_a_thousand(monkeypatch):
    known = TARGETS["log-gamma(2)"]
    assert Repeater(known.model).run(0).estimates.worst_ess > 5000
    monkeypatch.setattr("ububu_dist.ububu.worker.cost._COORDINATE", 2e-4)
    result = Repeater(known.model).run(0)
    assert 1000 < result.estimates.worst_ess < 20_000
    for p in (0.025, 0.5, 0.975):
        density = stats.loggamma(2).pdf(stats.loggamma(2).ppf(p))
        assert result.quantile_mcse(p)["x"] < 1.2 * np.sqrt(p * (1 - p) / 1000) / density
    assert "target_ess" in repr(result)


def test_many_replicates_lengthen_a_run_and_cut_nothing():
    usual, many = (
        Repeater(TARGETS["log-gamma(2)"].model, replicates=count).tune(0).settings for count in (16, 4000)
    )
    assert many.replicates == 4000
    assert many.chains * many.samples * many.step_size > usual.chains * usual.samples * usual.step_size / 2


def test_a_poor_laplace_fit_is_refined():
    # The Hessian at the mode is zero, so the Laplace Gaussian is no guide at all.
    result = ub.estimate(ub.Model(lambda x: -(x**4), 1.0), inline=True, chains=16, precondition="dense")
    assert abs(result.sd["x"] - stats.gennorm(4).std()) < 4 * result.sd_mcse["x"]
    assert result.estimates.worst_ess > 20_000


@pytest.mark.parametrize("target_ess", [2e7, 2e8])
def test_target_ess_is_met_for_means_and_sds_with_little_to_spare(shared_data, target_ess):
    result = ub.estimate(posteriordb.load(shared_data, "kidiq")[0], inline=True, target_ess=target_ess)
    assert 1 < result.estimates.worst_ess / target_ess < 4


@pytest.mark.parametrize(("offset", "dtype"), [(0.0, "float32"), (1e6, "float64")])
def test_float32_is_chosen_only_where_it_is_accurate(offset, dtype):
    model = ub.Model(lambda x: -jnp.sum(jnp.cosh(x - offset)), np.full(2000, offset))
    assert Repeater(model, chains=1, replicates=2, samples=4, quantiles=[]).run(0).settings["dtype"] == dtype
