"""Modes that only relabel components, or flip a factor's sign, are one answer. The evidence counts each."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import ububu_dist as ub
from tests.quadrature import assert_right, grid_moments
from ububu_dist.density.traced.target import Target
from ububu_dist.inference.policy import explore
from ububu_dist.job.options import Estimator


def mixture(y, prior_means):
    mu = numpyro.sample("mu", dist.Normal(prior_means, 5))
    numpyro.sample(
        "y", dist.MixtureSameFamily(dist.Categorical(jnp.ones(len(mu)) / len(mu)), dist.Normal(mu, 1)), obs=y
    )


def clusters(count):
    return np.random.default_rng(0).normal(6 * (np.arange(15 * count) % count))


def test_a_mixture_is_reported_in_one_labelling_with_the_evidence_of_both(tmp_path):
    y = clusters(2)

    def log_density(low, high):
        each = np.logaddexp(stats.norm.logpdf(y, low), stats.norm.logpdf(y, high)) - np.log(2)
        return each.sum(axis=1, keepdims=True) + stats.norm.logpdf(low, 0, 5) + stats.norm.logpdf(high, 0, 5)

    model = ub.from_numpyro(mixture, y, np.zeros(2))
    result = ub.estimate(model, out=tmp_path, inline=True)
    moments = grid_moments(
        log_density, lambda low, high: {"mu": np.hstack([low, high])}, low=(-2, 2, 100), high=(4, 8, 100)
    )
    assert_right(result, {"mu": moments["mu"]})
    assert result.modes == () and "2 modes that differ only in the labels" in result.notes[0]
    grid = (each.reshape(-1, 1) for each in np.meshgrid(*[np.arange(-2, 8, 0.05)] * 2))
    evidence = ub.evidence(model, out=tmp_path, inline=True)
    assert (
        abs(evidence.log_evidence - special.logsumexp(log_density(*grid)) - 2 * np.log(0.05))
        < 4.5 * evidence.mcse
        < 0.1
    )


@pytest.mark.parametrize(("prior_means", "copies"), [([0, 0, 0, 0], [24]), ([0, 0, 2], [2, 2, 2])])
def test_only_components_with_the_same_prior_are_copies(prior_means, copies):
    model = ub.from_numpyro(mixture, clusters(len(prior_means)), np.array(prior_means, float))
    assert explore(Target(model), Estimator(), 0).warp.copies.tolist() == copies


def test_each_factor_has_its_own_sign_even_where_the_optimum_is_a_spike():
    random, free = np.random.default_rng(1), np.triu(np.ones((2, 6)))
    loadings = np.array([[0.9, 0.8, -0.7, 0.7, 0.6, 0], [0, 0.9, 0.6, -0.8, 0.1, 0.7]])

    def model(y):
        load = numpyro.sample("load", dist.Normal().expand([2, 6])) * free
        noise = numpyro.sample("noise", dist.LogNormal(-0.3, 0.4).expand([6]))
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("score", dist.Normal().expand([80, 2])) @ load, noise), obs=y
        )

    target = Target(ub.from_numpyro(model, random.normal(random.normal(size=(80, 2)) @ loadings, 0.6)))
    found = explore(target, Estimator(), 0)
    assert (found.warp.copies.tolist(), found.notices) == ([4], ())
    assert (target.params(found.fit.x)["load"][:, 0, 0] > 0).all()


def test_one_parameter_with_two_equal_modes_keeps_both():
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(0, 3)) ** 2, 1), obs=y)

    assert explore(Target(ub.from_numpyro(model, np.array([9.0]))), Estimator(), 0).warp.copies.tolist() == [
        1,
        1,
    ]


def test_explicit_assignments_follow_the_reported_labelling():
    def model(y):
        mu = numpyro.sample("mu", dist.Normal(0, 5).expand([2]))
        with numpyro.plate("row", len(y)):
            numpyro.sample(
                "y", dist.Normal(mu[numpyro.sample("z", dist.Categorical(np.ones(2) / 2))], 1), obs=y
            )

    found = ub.sample(ub.from_numpyro(model, y := clusters(2)), inline=True).posterior
    assert (found["mu"][..., 0] < found["mu"][..., 1]).all()
    np.testing.assert_array_equal(found["z"].mean(["chain", "draw"]) > 0.5, y > 3)


def test_a_weight_that_becomes_its_complement_is_relabelled():
    def model(y):
        weight, mu = (
            numpyro.sample("weight", dist.Beta(2, 2)),
            numpyro.sample("mu", dist.Normal(0, 5).expand([2])),
        )
        mixing = dist.Categorical(jnp.stack([weight, 1 - weight]))
        numpyro.sample("y", dist.MixtureSameFamily(mixing, dist.Normal(mu, 1)), obs=y)

    found = explore(Target(ub.from_numpyro(model, np.append(clusters(2), np.zeros(20)))), Estimator(), 0)
    assert (found.warp.copies.tolist(), found.notices) == ([2], ())


def test_the_lesser_modes_of_a_mixture_have_its_labelling_and_its_copies():
    """Two components for three clusters: either pair of neighbours may share one."""

    def model(y):
        mu, sd = (
            numpyro.sample("mu", dist.Normal(6, 10).expand([2])),
            numpyro.sample("sd", dist.LogNormal().expand([2])),
        )
        mixing = dist.Categorical(numpyro.sample("weights", dist.Dirichlet(np.ones(2))))
        numpyro.sample("y", dist.MixtureSameFamily(mixing, dist.Normal(mu, sd)), obs=y)

    found = explore(Target(ub.from_numpyro(model, clusters(3))), Estimator(), 0)
    kept = found.warp.mixture.centres[: len(found.warp.copies)]
    assert len(kept) > 1 and (found.warp.copies == 2).all() and (kept[:, 0] < kept[:, 1]).all()
    assert found.notices == ()
