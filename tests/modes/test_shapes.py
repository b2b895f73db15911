"""Modes that are far from Gaussian: a funnel, whose optimum has no mass, and one with a long, thin ridge."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import stats

import ububu_dist as ub
from ububu_dist.density.traced.target import Target
from ububu_dist.inference.policy import explore
from ububu_dist.job.options import Estimator
from ububu_dist.modes.mode import Mode

PLACES = np.array([[0.0] * 10, [0, 6, -6, 5, -5, 4, 0, 0, 0, 0], [0, -5, 0, 0, 5, -5, 5, 5, 4, 0]])
AGE = np.tile(np.arange(11.0), 6)
HEIGHT = 1 + np.where(AGE < 6.3, -0.1, 0.6) * (AGE - 6.3) + np.random.default_rng(106).normal(size=66)


def gaussians_and_a_funnel(funnel):
    """The mode at PLACES[funnel] is a funnel. The Laplace Gaussian at its optimum has e⁻²³ of its mass."""

    def log_density(x):
        u, is_funnel = x - PLACES, np.arange(3) == funnel
        sds = jnp.exp(is_funnel * u[:, 0] / 2)[:, None]
        each = norm.logpdf(u[:, 0], 0, 1.5) + norm.logpdf(u[:, 1:], 0, sds).sum(axis=1)
        return jax.nn.logsumexp(np.log([0.5, 0.3, 0.2]) + each)

    return Target(ub.Model(log_density, np.zeros(10)))


@pytest.mark.parametrize("funnel", [0, 1])
def test_a_funnel_among_modes_is_one_mode_with_its_centre_in_its_mouth(funnel):
    found = explore(gaussians_and_a_funnel(funnel), Estimator(), 0)
    centres = found.warp.mixture.centres[: found.warp.members.shape[1]]
    assert found.notices == () and len(centres) == 3
    assert np.abs(centres[:, None] - PLACES).max(axis=2).min(axis=0).max() < 2


def test_a_mode_in_which_chains_fail_is_warned_of(monkeypatch):
    sampled = Mode.sampled
    monkeypatch.setattr(
        Mode, "sampled", lambda mode, *rest: sampled(mode, *rest) if mode.centre[0] < 0 else None
    )
    model = ub.Model(lambda x: jnp.logaddexp(-((x + 6) ** 2) / 2, -((x - 6) ** 2) / 2 - np.log(3)), 0.0)
    (notice,) = explore(Target(model), Estimator(), 0).notices
    assert notice.code == "not-mixing" and "about 25% of the mass" in notice.message


def design(numpy, logit):
    gap = AGE - 10 / (1 + numpy.exp(-logit))
    return numpy.stack([1 + 0 * gap, numpy.minimum(gap, 0), numpy.maximum(gap, 0)], axis=-1)


def broken_stick():
    """Where the knot is near either end of the ages, one slope has little but its prior."""
    slopes = numpyro.sample("b", dist.Normal(0, 3).expand([3]))
    numpyro.sample(
        "y", dist.Normal(design(jnp, numpyro.sample("logit", dist.Normal(0, 3))) @ slopes, 0.9), obs=HEIGHT
    )


def test_both_ends_of_a_ridge_have_gaussians_that_count_as_parts_of_modes():
    warp = explore(Target(ub.from_numpyro(broken_stick)), Estimator(), 0).warp
    logits = warp.mixture.centres[:, 3]
    assert logits.min() < -3 and logits.max() > 3
    assert warp.members.shape[1] < len(logits) and (warp.members.sum(axis=1) == 1).all()


@pytest.mark.long
def test_a_ridge_with_little_mass_has_its_share_of_the_variance():
    logits = np.linspace(-15, 15, 1500)
    x = design(np, logits[:, None])
    covariances = np.linalg.inv(x.mT @ x / 0.81 + np.eye(3) / 9)
    means = np.einsum("gij,gj->gi", covariances, x.mT @ HEIGHT / 0.81)
    logs = (means * (x.mT @ HEIGHT)).sum(axis=1) / 1.62 + np.linalg.slogdet(covariances)[1] / 2
    weights = np.exp(logs + stats.norm.logpdf(logits, 0, 3) - logs.max())
    mean = np.average(means, 0, weights)
    sd = np.sqrt(np.average(np.einsum("gii->gi", covariances) + (means - mean) ** 2, 0, weights))
    result = ub.estimate(ub.from_numpyro(broken_stick), inline=True)
    assert np.all(np.abs(result.mean["b"] - mean) < 4.5 * result.mcse["b"])
    assert np.all(np.abs(result.sd["b"] - sd) < 4.5 * result.sd_mcse["b"]) and np.all(
        result.sd_mcse["b"] < 0.05 * sd
    )


@pytest.mark.parametrize("seed", [0, 1])
def test_a_spike_where_the_noise_vanishes_is_no_mode(seed):
    """The density has no upper bound as the fit becomes exact, but only about e⁻¹⁶ of the mass is there."""

    def model(y):
        fitted = numpyro.sample("fitted", dist.Normal(0, 2).expand([2]))
        numpyro.sample("y", dist.Normal(fitted, numpyro.sample("sd", dist.Exponential(0.5))), obs=y)

    found = explore(Target(ub.from_numpyro(model, np.array([9.0, -7.0]))), Estimator(), seed)
    assert (found.warp, found.notices) == (None, ()) and np.abs(found.fit.x.mean(axis=0)).max() < 3
