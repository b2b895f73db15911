"""If a model is too large to warp, the set-up keeps its greatest mode, and reports another that matters."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import ububu_dist as ub
from tests.quadrature import assert_right, grid_moments
from ububu_dist.density.traced.target import Target
from ububu_dist.diagnostics import checks
from ububu_dist.diagnostics.modes import OtherMode, _pooled
from ububu_dist.inference.policy import explore
from ububu_dist.job.options import Estimator
from ububu_dist.transforms.fit import unsettled_notice
from ububu_dist.transforms.linear.laplace import laplace_geometry


@pytest.fixture(autouse=True)
def too_large_to_warp(monkeypatch):
    monkeypatch.setattr(checks, "_MOST_WARPED", 0)


def two_modes(log_share, width=0.2, dimension=1):
    """A mode at 3 with sd 0.2, and a mode at the start with exp(`log_share`) times its mass."""

    def log_density(x):
        near = log_normal(x, 0, width) + log_share
        return jnp.logaddexp(near, log_normal(x, 3, 0.2))

    def log_normal(x, mean, sd):
        return jnp.sum(-(((x - mean) / sd) ** 2) / 2 - np.log(sd))

    return Target(ub.Model(log_density, np.zeros(dimension)))


def test_mass_decides_and_not_height():
    target = two_modes(-20, width=0.002, dimension=6)
    assert target.evaluate(np.zeros(6))[0] < target.evaluate(np.full(6, 3.0))[0]
    for gradients in ("exact", "approx"):
        found = explore(target, Estimator(gradients=gradients), 0)
        np.testing.assert_allclose(found.fit.geometry.centre, 3, atol=1e-3)
        assert found.notices == ()


def test_a_modes_mass_is_the_median_of_its_own_chains_estimates():
    draws = np.random.default_rng(0).standard_normal((4, 50, 2)) + np.array([20, 20, 20, -20])[:, None, None]
    found = [OtherMode(*each, np.ones(2)) for each in zip(draws, [-1.0, 0.1, 1.5, 0.7], strict=True)]
    assert [_pooled(mode, found).log_mass for mode in found] == [0.1, 0.1, 0.1, 0.7]


def test_a_mode_too_slight_to_warn_of_is_added_to_the_errors():
    found = explore(two_modes(-20), Estimator(), 0)
    assert found.notices == ()
    assert abs(np.log(found.bias / (15**2 * np.exp(-20)))) < 1


@pytest.mark.parametrize(("reported", "codes"), [(jnp.sin, []), (lambda x: x, ["not-mixing"])])
def test_a_repeat_of_the_mode_matters_only_if_the_outputs_differ_there(reported, codes):
    model = ub.Model(lambda x: 50 * jnp.cos(x - 1), 0.0, observables=lambda x: {"f": reported(x)})
    assert [notice.code for notice in explore(Target(model), Estimator(), 0).notices] == codes


def test_a_mode_with_a_thousandth_of_the_mass_far_away_is_reported():
    (notice,) = explore(two_modes(np.log(1e-3)), Estimator(), 0).notices
    assert notice.code == "not-mixing"
    distance, share = map(
        float, re.search(r"(\d+) sds away in x\[0\], with about (\S+) times", notice.message).groups()
    )
    assert abs(distance - 15) <= 1 and 5e-4 <= share <= 2e-3


def test_a_frequency_is_found_among_many_poor_modes():
    t = np.sort(np.random.default_rng(0).uniform(0, 10, 60))
    y = np.sin(2.1 * t) + 0.3 * np.random.default_rng(1).normal(size=60)

    def model(t, y):
        numpyro.sample(
            "y", dist.Normal(jnp.sin(numpyro.sample("w", dist.LogNormal(0.5, 0.5)) * t), 0.3), obs=y
        )

    def log_density(w):
        likelihood = stats.norm.logpdf(y, np.sin(w * t), 0.3).sum(axis=1, keepdims=True)
        return stats.lognorm.logpdf(w, 0.5, scale=np.exp(0.5)) + likelihood

    posterior = ub.from_numpyro(model, t, y)
    target = Target(posterior)
    assert abs(np.exp(laplace_geometry(target, Estimator(), target.start).centre[0]) - 2.1) > 0.3
    assert_right(ub.estimate(posterior, inline=True, chains=8), grid_moments(log_density, w=(0, 12, 24_000)))


def test_a_mode_that_stands_out_only_in_a_combination_of_parameters_is_found():
    shift = np.full(16, 2.8)
    model = ub.Model(lambda x: jnp.logaddexp(-x @ x / 2, -(x - shift) @ (x - shift) / 2 - 1), np.zeros(16))
    (notice,) = explore(Target(model), Estimator(), 0).notices
    assert "another mode" in notice.message


@pytest.mark.parametrize(("other", "swapped"), [([5.0, -5, 0], True), ([-5.0, 25, 0], False)])
def test_ordering_is_advised_only_where_parameters_have_changed_places(other, swapped):
    modes = np.array([[-5.0, 5, 0], other])
    target = Target(ub.Model(lambda x: jax.nn.logsumexp(-((x - modes) ** 2).sum(axis=1) / 2), np.zeros(3)))
    (notice,) = explore(target, Estimator(), 0).notices
    assert ("x[1]" in notice.message, "mixture" in notice.message) == (True, swapped)


def test_chains_that_do_not_meet_are_said_not_to_in_the_parameters_where_they_differ():
    chains = np.random.default_rng(0).normal(size=(8, 100, 3)) + np.outer(np.arange(8), [0, 5, 0])[:, None]
    message = unsettled_notice(Target(ub.Model(lambda x: -x @ x, np.zeros(3))), chains).message
    assert ("meet in x[1]." in message, "mixture" in message) == (True, False)
