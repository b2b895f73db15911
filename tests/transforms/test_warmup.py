"""The warm-up's chains are exact, and its metric whitens what they find."""

import jax.numpy as jnp
import numpy as np
import pytest

import ububu_dist as ub
from ububu_dist.density.traced.target import Target
from ububu_dist.inference.policy import explore
from ububu_dist.job.options import Estimator
from ububu_dist.mcmc.hmc import Draws
from ububu_dist.transforms.linear.metric import fit_metric
from ububu_dist.transforms.linear.warmup import _survivors


def test_the_metric_is_exact_for_a_gaussian_from_few_and_unrepresentative_draws():
    random = np.random.default_rng(0)
    factor = random.standard_normal((6, 6)) * np.geomspace(1e-3, 1e3, 6)[:, None]
    x = 5 + random.uniform(size=(2, 20, 6)) @ factor.T
    metric = fit_metric(x, x @ np.linalg.inv(factor @ factor.T), np.ones(6), final=True)
    np.testing.assert_allclose(
        np.linalg.svd(np.linalg.solve(factor, metric.apply(np.eye(6)).T))[1], 1, atol=0.01
    )


def test_a_few_wide_and_narrow_directions_are_found_among_many():
    size = 600
    basis, sds = np.linalg.qr(np.random.default_rng(0).standard_normal((size, 3)))[0], np.array([30, 10, 0.1])
    model = ub.Model(lambda x: -(x @ x + (x @ basis) ** 2 @ (sds**-2 - 1)) / 2, np.zeros(size))
    fit = explore(Target(model), Estimator(), 0).fit
    assert fit.doubts == ()
    np.testing.assert_allclose((fit.x @ basis).std(axis=0), sds, rtol=0.2)
    root = np.eye(size) + basis * (1 / sds - 1) @ basis.T
    curvatures = np.linalg.svd(fit.geometry.whitening.transpose(root))[1] ** 2
    assert curvatures.max() / curvatures.min() < 100  # from 90,000


def test_starts_where_the_gradient_is_astronomical_hold_up_no_other_chain():
    # A moving average's errors grow as its coefficient to the power of the series' length.
    model = ub.Model(lambda x: -jnp.sum((10 * (x - 0.2)) ** 2) / 2 - jnp.sum(x**200), np.zeros(2))
    for seed in range(3):
        fit = explore(Target(model), Estimator(), seed).fit
        assert fit.doubts == ()
        np.testing.assert_allclose([fit.x.mean(axis=0), fit.x.std(axis=0)], [[0.2] * 2, [0.1] * 2], atol=0.02)


def test_chains_that_are_held_still_are_not_replaced_by_one_that_moves_far_out():
    random = np.random.default_rng(0)
    draws, gradient = np.zeros((3, 20, 2)), np.ones((3, 20, 2))
    potential = np.array([np.ones(20), 2 * np.ones(20), 1e10 - np.arange(20)])
    segment = Draws(draws, potential, gradient, potential, *[None] * 5)
    assert 2 not in _survivors(segment, draws, 200, random)
    potential[2] = 1 + random.random(20)
    assert set(_survivors(segment, draws, 200, random)) == {2}


@pytest.mark.parametrize(("held", "length", "replaced"), [(1, 200, True), (40, 200, False), (40, 2000, True)])
def test_a_chain_apart_is_replaced_early_only_if_every_chain_has_settled_where_it_is(held, length, replaced):
    random = np.random.default_rng(0)
    draws = np.repeat(random.standard_normal((4, 200 // held, 2)), held, axis=1)
    draws[3] += 30
    potential = random.random((4, 200)) + np.arange(4)[:, None]
    segment = Draws(draws, potential, np.ones_like(draws), potential, *[None] * 5)
    assert (3 not in _survivors(segment, draws, length, random)) == replaced
