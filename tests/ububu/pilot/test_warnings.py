"""Posteriors beyond the method's reach end in a warning or an error, never in a quiet wrong number."""

import jax.numpy as jnp
import numpy as np
import pytest

import ububu_dist as ub
from ububu_dist.density.traced.target import Target
from ububu_dist.errors import NumericalError
from ububu_dist.inference.policy import explore
from ububu_dist.job.options import Estimator

SMALL = {"inline": True, "chains": 4, "replicates": 8}


def codes(logdensity, init=0.5, observables=None, **options):
    result = ub.estimate(ub.Model(logdensity, init, observables=observables), **SMALL | options)
    return {notice.code for notice in result.warnings}


def skewed(x):
    return 2 * x - jnp.exp(x)


def test_cauchy():
    assert "heavy-tail" in codes(lambda x: -jnp.log1p(x**2))


def test_half_cauchy_on_the_log_scale():
    assert "heavy-tail" in codes(
        lambda u: u - jnp.log1p(jnp.exp(2 * u)), observables=lambda u: {"tau": jnp.exp(u)}
    )


def test_a_support_with_an_edge():
    with pytest.raises(NumericalError, match=r"edge of a support.*fallback = true"):
        codes(lambda x: jnp.where(x > 0, -0.5 * (x - 1) ** 2, -jnp.inf), fallback=False)


def test_a_burn_in_too_short_to_contract():
    assert "slow-level-decay" in codes(skewed, step_size=0.1, burn_in_per_level=1)
    assert not codes(skewed, step_size=0.1, burn_in_per_level=40)


def test_a_level_decay_too_fast_for_an_indicator():
    assert "slow-level-decay" in codes(skewed, observables=lambda x: {"p": x > 0}, level_decay=6.0)


def test_float32_on_a_badly_placed_posterior_widens_the_error_and_says_so():
    model = ub.Model(lambda x: -0.5 * (x - 1e6 - 0.03) ** 2, 1e6)
    result = ub.estimate(model, dtype="float32", **SMALL)
    assert "rounding" in {notice.code for notice in result.warnings}
    assert abs(result.mean["x"] - 1e6 - 0.03) < 4 * result.mcse["x"]


def test_a_step_that_blows_up_names_its_level_and_a_smaller_step():
    with pytest.raises(NumericalError, match=r"level 0.*smaller step"):
        codes(skewed, step_size=50.0)


def test_a_step_that_only_tamed_kicks_survive_is_not_refused():
    model = ub.Model(lambda x: -jnp.sum(x**2) / 2, np.zeros(1))
    assert ub.estimate(model, step_size=2.3, kick_limit=2, **SMALL).settings["step_size"] == 2.3


@pytest.mark.parametrize("angle", [0.3, 0.8, 1.3])
def test_the_mouth_of_a_funnel_that_lies_askew_is_a_heavy_tail(angle):
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])

    def logdensity(x):
        log_variance, group = rotation @ x
        return -((log_variance / 2.2) ** 2 + group**2 * jnp.exp(-log_variance) + log_variance) / 2

    assert explore(Target(ub.Model(logdensity, np.zeros(2))), Estimator(), 0).tails.heavy.any()


def test_a_heavy_tail_that_lies_askew_is_found():
    line = np.full(12, 12**-0.5)

    def logdensity(x):
        return -1.75 * jnp.log1p((x @ line) ** 2 / 2.5) - (x @ x - (x @ line) ** 2) / 2

    assert explore(Target(ub.Model(logdensity, np.zeros(12))), Estimator(), 0).tails.heavy.all()
