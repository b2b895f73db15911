"""A right answer draws no warning, and a true warning costs the other outputs nothing."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import ububu_dist as ub
from benchmarks.coverage import Repeater
from tests.quadrature import assert_right, grid_moments
from ububu_dist.density.traced.target import Target
from ububu_dist.inference.policy import explore
from ububu_dist.job.options import Estimator


@pytest.mark.long
def test_a_correlation_matrixs_diagonal_and_other_constants_are_no_fault():
    def model():
        numpyro.sample("correlation", dist.LKJ(2, 8.0))
        effects = numpyro.sample("effects", dist.ZeroSumNormal(1.0, (3,)))
        numpyro.deterministic("total", effects.sum())
        numpyro.sample("y", dist.Normal(), obs=0.0)

    result = ub.estimate(ub.from_numpyro(model), inline=True, chains=16)
    assert result.warnings == ()
    assert (result.sd["total"], *result.sd["correlation"].diagonal()) == (0, 0, 0)
    assert abs(result.sd["correlation"][0, 1] - 17**-0.5) < 4.5 * result.sd_mcse["correlation"][0, 1]
    assert result.estimates.worst_ess > 10_000


def test_rare_events_and_tiny_outputs_are_not_taken_for_constants():
    def outputs(x):
        return {
            "beyond": jnp.maximum(x - 7, 0),
            "between": (x > 7) & (x < 7.01),
            "one": 1.0,
            "tiny": 1e-20 * x,
        }

    result = ub.estimate(ub.Model(lambda x: -(x**2) / 2, 0.0, observables=outputs), inline=True, chains=4)
    (notice,) = result.warnings
    assert (notice.code, notice.message.split(" never")[0]) == ("no-variation", "between, beyond")
    np.testing.assert_allclose(result.sd["tiny"], 1e-20, rtol=1e-3)


@pytest.mark.long
def test_a_skewed_posterior_has_no_heavy_tail_at_a_thousand_replicates():
    def model(y):
        width = numpyro.sample("width", dist.Gamma(5, 2))
        numpyro.sample("y", dist.Normal(numpyro.sample("point", dist.Uniform(0, width)), 0.2), obs=y)

    def log_density(width, share):
        return stats.gamma.logpdf(width, 5, scale=0.5) + stats.norm.logpdf(0.8, width * share, 0.2)

    expected = grid_moments(
        log_density, lambda width, share: {"point": width * share}, width=(0, 18, 900), share=(0, 1, 2000)
    )
    del expected["share"]
    assert_right(ub.estimate(ub.from_numpyro(model, 0.8), inline=True, replicates=1000, chains=8), expected)


@pytest.mark.long
def test_one_heavy_tail_leaves_the_run_its_size():
    # Enough arithmetic that the time allowed, and not the limit on N, sizes the run.
    weights = np.full(40_000, 1 / 40_000)

    def chains(observables):
        model = ub.Model(
            lambda x, w: 3.5 * x - jnp.sum(w * jnp.exp(x + w)),
            0.0,
            weights,
            observables,
            keep_parameters=True,
        )
        tuned = Repeater(model, precondition="dense").tune(0)
        return tuned.settings.chains, [notice.code for notice in tuned.calibration.notices]

    light, heavy = (
        chains(lambda x: {"f": x}),
        chains(lambda x: {"f": jnp.exp(-x)}),
    )
    assert (light[1], "heavy-tail" in heavy[1]) == ([], True)
    assert heavy[0] >= light[0] / 2 > 4


@pytest.mark.long
def test_a_tail_that_only_a_curved_ridge_reaches_is_found():
    def log_density(p):
        half_cauchy = p["u"] - jnp.logaddexp(0, 2 * p["u"])
        return half_cauchy - p["z"] ** 2 / 2 - (1 - jnp.exp(p["u"]) * p["z"]) ** 2 / 2

    model = ub.Model(log_density, {"u": 0.0, "z": 0.0}, observables=lambda p: {"scale": jnp.exp(p["u"])})
    result = ub.estimate(model, inline=True, chains=2, replicates=2, samples=50)
    assert "scale has moments only up to order about 2.0" in dict(result.warnings)["heavy-tail"]


def test_a_power_law_along_a_ridge_that_a_prior_ends_is_no_heavy_tail():
    def log_density(p, width):
        size, rate = jnp.exp(p["size"]), jnp.exp(p["rate"])
        fit = (size * jnp.tanh(rate) - 0.25) ** 2 / 0.02**2
        return p["size"] - (size / width) ** 2 / 2 + 3 * p["rate"] - rate - fit / 2

    def heavy(width):
        model = ub.Model(
            log_density, {"size": 0.0, "rate": 0.0}, width, lambda p, _: {"f": jnp.exp(p["size"])}
        )
        return explore(Target(model), Estimator(), 0).tails.heavy.any()

    assert (heavy(np.array(2.0)), heavy(np.array(1e9))) == (False, True)
