"""Quantiles from untuned runs. benchmarks.quantiles measures coverage, over many more seeds."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ububu_dist as ub
from benchmarks.coverage import Repeater
from benchmarks.quantiles import TARGETS, misses
from tests.support import assert_within
from ububu_dist.ububu.multilevel.distribution import Distribution


@pytest.mark.parametrize("name", ["gamma(2)", "beta(2, 5)"])
def test_a_default_run_extends_to_a_fiftieth_of_an_sd(name, tmp_path):
    target = TARGETS[name]
    first = ub.estimate(target.model, tmp_path, inline=True)
    error, mcse = misses(first, target)
    assert_within(4, error, 0, mcse)
    result = ub.resume(tmp_path, 9 * first.settings["replicates"], model=target.model, inline=True)
    error, mcse = misses(result, target)
    assert_within(4, error, 0, mcse)
    assert mcse.max() < 0.02 * target.sd
    assert not result.warnings


def test_power_law_tails_are_drawn_in_so_that_their_quantiles_are_right_and_a_stored_run_goes_on(tmp_path):
    def logdensity(x):
        """A Cauchy; a Lomax with a Gumbel's steep left side; a normal."""
        return -jnp.log1p(x[0] ** 2) - 2 * jnp.log1p(jnp.logaddexp(0, x[1])) - jnp.exp(-x[1]) - x[2] ** 2 / 2

    x = np.sinh(np.linspace(-3, 25, 400_001))
    mass = np.exp(-np.exp(-x)) / (1 + np.logaddexp(0, x)) ** 2 * np.gradient(x)
    model = ub.Model(logdensity, np.zeros(3))
    ub.estimate(model, tmp_path, inline=True, chains=64, replicates=8)
    result = ub.resume(tmp_path, 16, model=model, inline=True)
    for p in (0.025, 0.5, 0.975):
        truth = [stats.cauchy.ppf(p), np.interp(p * mass.sum(), np.cumsum(mass), x), stats.norm.ppf(p)]
        assert_within(4, result.quantile(p)["x"], truth, result.quantile_mcse(p)["x"])
    assert result.quantile_mcse(0.975)["x"][0] < 0.05 * stats.cauchy.ppf(0.975)
    assert result.warnings[0].message.endswith("Its quantiles need no moments.")


def test_tails_that_were_not_drawn_in_cast_doubt_on_the_outer_quantiles():
    tuned = Repeater(TARGETS["cauchy"].model, precondition="dense", chains=4, replicates=2).tune(0)
    assert dict(tuned.calibration.notices)["heavy-tail"].endswith("may be too narrow.")


def test_constants_events_counts_and_bounds_have_quantiles_that_they_can_take():
    def observables(x):
        return {"fixed": 3.5 + 0 * x, "event": x > 1, "count": jnp.floor(x), "bounded": jnp.maximum(x, 0.2)}

    result = Repeater(ub.Model(lambda x: -(x**2) / 2, 0.0, None, observables), chains=32).run(0)
    found = {name: [float(result.quantile(p)[name]) for p in (0.025, 0.4, 0.975)] for name in result.mean}
    assert_within(4, found["bounded"].pop(), stats.norm.ppf(0.975), result.quantile_mcse(0.975)["bounded"])
    assert found == {"fixed": [3.5] * 3, "event": [0, 0, 1], "count": [-2, -1, 1], "bounded": [0.2, 0.2]}
    assert not result.warnings


def test_the_grid_follows_an_output_that_level_0_puts_far_from_its_place():
    size = 400
    model = ub.Model(lambda x: -x @ x / 2, np.zeros(size), None, lambda x: {"norm": jnp.sqrt(x @ x)})
    result = Repeater(model, step_size=1.0, chains=16, level_fraction=1.0, samples=60).run(0)
    coarse = Distribution(result.distribution.grid, [result.reduction.shares["0"]])
    assert not abs(coarse.quantile(0.5).value[0] - stats.chi(size).median()) < 0.3
    for p in (0.025, 0.5, 0.975):
        assert_within(4, result.quantile(p)["norm"], stats.chi(size).ppf(p), result.quantile_mcse(p)["norm"])


def test_they_change_no_mean_and_are_off_for_many_outputs_unless_asked_for(monkeypatch, capsys):
    monkeypatch.setattr("ububu_dist.ububu.pilot.decay.AUTO_QUANTILE_OUTPUTS", 2)
    model = ub.Model(lambda x: jnp.sum(5 * x - jnp.exp(x)), np.zeros(3))
    without = ub.estimate(model, inline=True, chains=16)
    assert "start a new one with quantiles = [" in capsys.readouterr().err
    asked = ub.estimate(model, inline=True, chains=16, quantiles=[0.3])
    assert (without.has_quantiles, without.warnings, list(asked.listed)) == (False, (), [0.3])
    np.testing.assert_allclose(asked.estimates[:2], without.estimates[:2], rtol=1e-9)
