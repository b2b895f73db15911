"""The search keeps the mode of greatest mass, and speaks of another only if it matters."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import ububu_dist as ub
from tests.quadrature import assert_right, grid_moments
from ububu_dist.geometry.basins import find_basin, in_backwaters
from ububu_dist.geometry.search import find_geometry
from ububu_dist.job.options import Estimator
from ububu_dist.models.target import Target


def two_modes(log_share, width=0.2, dimension=1):
    """One at the start, with this share of the mass of the other, which has sd 0.2 and lies at 3."""

    def log_density(x):
        near = log_normal(x, 0, width) + log_share
        return jnp.logaddexp(near, log_normal(x, 3, 0.2))

    def log_normal(x, mean, sd):
        return jnp.sum(-(((x - mean) / sd) ** 2) / 2 - np.log(sd))

    return Target(ub.Model(log_density, np.zeros(dimension)))


def test_mass_decides_and_not_height():
    target = two_modes(-20, width=0.002, dimension=6)
    assert target.host.evaluate(np.zeros(6))[0] < target.host.evaluate(np.full(6, 3.0))[0]
    basin = find_basin(target, Estimator())
    np.testing.assert_allclose(basin.geometry.centre, 3)
    assert basin.notices == ()
    assert basin.error == pytest.approx(15**2 * np.exp(-20), rel=0.01)


@pytest.mark.parametrize(("reported", "codes"), [(jnp.sin, []), (lambda x: x, ["not-mixing"])])
def test_a_repeat_of_the_mode_matters_only_if_the_outputs_differ_there(reported, codes):
    model = ub.Model(lambda x: 50 * jnp.cos(x - 1), 0.0, observables=lambda x: {"f": reported(x)})
    assert [notice.code for notice in find_basin(Target(model), Estimator()).notices] == codes


def test_a_mode_with_a_thousandth_of_the_mass_far_away_is_reported():
    (notice,) = find_basin(two_modes(np.log(1e-3)), Estimator()).notices
    assert notice.code == "not-mixing"
    assert "15 sds away in x[0], with 0.001 times the mass" in notice.message


@pytest.mark.parametrize(("log_share", "negligible"), [(-16, True), (-5, False)])
def test_a_chain_caught_in_another_mode_counts_only_if_that_mode_does(log_share, negligible):
    found = in_backwaters(two_modes(log_share), np.array([3.0]), np.array([[0.1], [2.8]]))
    assert found.tolist() == [negligible, False]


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
    assert abs(np.exp(find_geometry(Target(posterior), Estimator()).centre[0]) - 2.1) > 0.3
    assert_right(ub.estimate(posterior, inline=True, chains=8), grid_moments(log_density, w=(0, 12, 24_000)))
