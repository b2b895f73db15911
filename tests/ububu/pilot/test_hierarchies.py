"""Hierarchical models, as people write them, get the right answer with no warning."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import ububu_dist as ub
from benchmarks import normal_hierarchy
from benchmarks.coverage import HIERARCHIES, Repeater, covered
from tests.support import assert_within
from ububu_dist.density.traced.target import Target
from ububu_dist.inference.policy import explore
from ububu_dist.job.options import Estimator


def assert_exact(result, truth, most_gradients):
    for name in truth.keys() & result.mean.keys():
        assert_within(4.5, result.mean[name], truth[name][0], result.mcse[name])
        assert_within(4.5, result.sd[name], truth[name][1], result.sd_mcse[name])
    assert result.settings["precondition"] == "transport"
    assert not result.warnings
    assert sum(result.reduction.gradient_evaluations.values()) < most_gradients * result.estimates.worst_ess


@pytest.mark.long
def test_intervals_for_a_centred_scale_cover_the_truth():
    known = HIERARCHIES["weak-data"]  # benchmarks.coverage has the others, over more seeds
    seeds, repeater = 20, Repeater(known.model, chains=8, replicates=8, samples=100)
    tuned = repeater.tune(0)
    hits = np.sum([covered(repeater.run(seed, tuned), known) for seed in range(seeds)], axis=0)
    assert hits.min() >= stats.binom.ppf(1e-3, seeds, 0.95)


@pytest.mark.long
@pytest.mark.parametrize(
    ("data", "precondition"),
    # The second's neck holds next to nothing, so an affine map would be chosen.
    [(normal_hierarchy.WEAK, "auto"), (normal_hierarchy.simulate(10, 0.4), "transport")],
    ids=["no mode", "local mode"],
)
def test_a_centred_hierarchy_given_as_a_bare_density_has_its_neck_explored(data, precondition):
    model = normal_hierarchy.as_bare_density(*data)
    result = ub.estimate(model, inline=True, target_ess=1e6, precondition=precondition)
    assert_exact(result, normal_hierarchy.exact(*data), most_gradients=10)


def test_a_slight_but_long_neck_is_not_left_out_of_a_default_run():
    data = normal_hierarchy.simulate(10, 0.7)  # a twentieth of the variance of log τ is in its neck
    result = ub.estimate(normal_hierarchy.as_bare_density(*data), inline=True, seed=4)
    assert_exact(result, normal_hierarchy.exact(*data), most_gradients=1000)


@pytest.mark.long
def test_neals_funnel_gets_its_log_scale_right():
    def funnel():
        v = numpyro.sample("v", dist.Normal(0, 3))
        numpyro.sample("x", dist.Normal(0, jnp.exp(v / 2)).expand([9]))

    result = ub.estimate(ub.from_numpyro(funnel), inline=True, chains=16)
    assert_within(
        4, np.array([result.mean["v"], result.sd["v"]]), [0, 3], [result.mcse["v"], result.sd_mcse["v"]]
    )
    assert result.mcse["v"] < 0.01


@pytest.mark.long
def test_crossed_effects_with_a_group_level_predictor():
    random = np.random.default_rng(0)
    row, column, size = random.integers(12, size=90), random.integers(7, size=90), 3 + random.normal(size=12)
    y = (0.5 * size + 0.6 * random.normal(size=12))[row] + 0.2 * random.normal(size=7)[column]
    y += random.normal(size=90)

    def crossed(row, column, size, y):
        gamma = numpyro.sample("gamma", dist.Normal(0, 3).expand([2]))
        tau = numpyro.sample("tau", dist.HalfNormal(1).expand([2]))
        a = numpyro.sample("a", dist.Normal(gamma[0] + gamma[1] * size, tau[0]))
        b = numpyro.sample("b", dist.Normal(0, tau[1]).expand([7]))
        numpyro.sample("y", dist.Normal(a[row] + b[column], 1), obs=y)

    # Given both scales y is Gaussian, which leaves two integrals.
    scales = np.stack(np.meshgrid(*[np.exp(np.arange(-14, 2, 0.15))] * 2), axis=-1).reshape(-1, 2)
    fixed = np.column_stack([np.ones(90), size[row]])
    design = np.hstack([fixed, np.eye(12)[row], np.eye(7)[column]])
    scaled = np.repeat(np.column_stack([np.full(len(scales), 3), scales]), [2, 12, 7], axis=1)
    precision = np.eye(21) + scaled[:, :, None] * (design.T @ design) * scaled[:, None]
    pull = scaled * (design.T @ y)
    explained = (pull * np.linalg.solve(precision, pull[..., None])[..., 0]).sum(axis=1)
    log_mass = (
        explained - np.linalg.slogdet(precision)[1] - (scales**2 - 2 * np.log(scales)).sum(axis=1)
    ) / 2
    weights = np.exp(log_mass - log_mass.max())
    mean = np.average(scales, axis=0, weights=weights)
    sd = np.sqrt(np.average((scales - mean) ** 2, axis=0, weights=weights))

    result = ub.estimate(ub.from_numpyro(crossed, row, column, size, y), inline=True, chains=16)
    assert_exact(result, {"tau": (mean, sd)}, most_gradients=10)


def test_kicks_that_stay_tamed_are_warned_about():
    # So low a limit flattens the density's sides at every level that a small run reaches.
    model = ub.Model(lambda x: 2 * x - jnp.exp(x), 0.0)
    result = ub.estimate(model, inline=True, chains=16, step_size=0.5, kick_limit=0.3)
    assert "taming" in {notice.code for notice in result.warnings}


def test_the_slow_tail_of_a_scale_that_may_be_zero_is_drawn_in():
    def logdensity(x):  # the data favour a scale of 1, and leave zero a little of the mass
        return x + jnp.logaddexp(-((jnp.exp(x) - 1) ** 2) / 0.08, -2.5 - jnp.exp(2 * x))

    tails = explore(Target(ub.Model(logdensity, 0.0)), Estimator(), 0).fit.geometry.transform
    assert (tails.left > 0, tails.right > 0) == (True, False)
    plain = ub.Model(lambda x: x - jnp.exp(x), 0.0)  # an exponential tail that is no slower than the bulk
    assert explore(Target(plain), Estimator(), 0).fit.geometry.transform is None
