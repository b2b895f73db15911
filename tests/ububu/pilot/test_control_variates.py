"""The pilot's finer control variates, on posteriors whose moments are known exactly."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import digamma, gammaln

import ububu_dist as ub
from benchmarks.coverage import Repeater, mixed_log_gammas, normal_scale

SMALL = {"chains": 16, "replicates": 8, "quantiles": []}


def test_polynomials_sharpen_a_scale_and_are_stored_with_the_run(tmp_path):
    known = normal_scale(40)
    first = ub.estimate(known.model, tmp_path, inline=True, seed=1, **SMALL)
    result = ub.resume(tmp_path, 16, model=known.model, inline=True)
    assert result.calibration.readout.polynomials and not result.warnings
    assert result.mcse["sigma"] < 2 * first.mcse["sigma"]
    assert abs(result.mean["sigma"] - known.mean) < 4 * result.mcse["sigma"]
    assert abs(result.sd["sigma"] - known.sd) < 4 * result.sd_mcse["sigma"]
    # The plain control variates alone give about one effective sample a gradient.
    assert result.estimates.worst_ess > 20 * sum(result.reduction.gradient_evaluations.values())


def test_a_norm_gets_a_control_variate_though_it_has_no_slope_at_the_mode():
    size = 200
    model = ub.Model(
        lambda x: -x @ x / 8, np.zeros(size), observables=lambda x: {"norm": jnp.sqrt(x @ x), "first": x[0]}
    )
    result = Repeater(model, **SMALL).run(1)
    mean = 2 * np.sqrt(2) * np.exp(gammaln((size + 1) / 2) - gammaln(size / 2))
    assert len(result.calibration.readout.bowls["outputs"]) == 1 and not result.warnings
    assert abs(result.mean["norm"] - mean) < 4 * result.mcse["norm"]
    assert abs(result.sd["norm"] - np.sqrt(4 * size - mean**2)) < 4 * result.sd_mcse["norm"]
    assert result.estimates.worst_ess > 3 * sum(result.reduction.gradient_evaluations.values())


def test_polynomials_are_not_stretched_over_a_funnels_mouth():
    def logdensity(x):
        log_variance, group = (x[0] + x[1]) / 2**0.5, (x[0] - x[1]) / 2**0.5
        return -((log_variance / 1.4) ** 2 + group**2 * jnp.exp(-log_variance) + log_variance) / 2

    repeater = Repeater(ub.Model(logdensity, np.zeros(2)), precondition="low-rank", **SMALL)
    assert [repeater.tune(seed).calibration.readout.polynomials for seed in range(5)] == [None] * 5


def test_an_output_that_is_even_but_not_quadratic_keeps_the_plain_control_variates():
    model = ub.Model(lambda x: -x @ x / 2, np.zeros(20), observables=lambda x: {"f": x[0] * x[1]})
    readout = Repeater(model, **SMALL).tune(1).calibration.readout
    assert readout.bowls is None and readout.polynomials is None


def test_the_skew_sharpens_many_parameters(tmp_path):
    known = mixed_log_gammas(40.0, 24)
    ub.estimate(known.model, tmp_path, inline=True, seed=1, quantiles=[], chains=16)
    result = ub.resume(tmp_path, 32, model=known.model, inline=True)
    assert result.calibration.readout.skews and not result.warnings
    assert abs(result.mean["x"] - known.mean) < 4 * result.mcse["x"]
    assert abs(result.sd["x"] - known.sd) < 4 * result.sd_mcse["x"]
    # The plain control variates alone give about 15 effective samples a gradient.
    assert result.estimates.worst_ess > 100 * sum(result.reduction.gradient_evaluations.values())


@jax.custom_vjp
def reverse_only(x):
    return jnp.exp(x)


reverse_only.defvjp(lambda x: (reverse_only(x), x), lambda x, bar: (bar * reverse_only(x),))


def half_stopped(x):
    """The true gradient, whose own derivatives are not."""
    return 40 - jnp.exp(x + 0.01 * (jnp.roll(x, 1) - jax.lax.stop_gradient(jnp.roll(x, 1))))


@pytest.mark.parametrize(
    "change",
    [{"logdensity": lambda x: jnp.sum(40 * x - reverse_only(x))}, {"gradient": half_stopped}],
    ids=["reverse-only", "asymmetric"],
)
def test_a_model_with_no_true_third_derivative_runs_without_the_skew(change):
    model = ub.Model(lambda x: jnp.sum(40 * x - jnp.exp(x)), np.zeros(24))
    result = Repeater(dataclasses.replace(model, **change), **SMALL).run(1)
    assert result.calibration.readout.skews is None and not result.warnings
    assert abs(result.mean["x"][0] - digamma(40)) < 4 * result.mcse["x"][0]


@pytest.mark.parametrize(("unit", "skewed"), [(1e-6, False), (1.0, True), (1e5, False)])
def test_the_skew_is_left_out_where_float32_holds_the_gradient_but_not_the_third_derivative(unit, skewed):
    y = unit * np.random.default_rng(0).standard_normal((400, 24))
    model = ub.Model(lambda x, y: jnp.sum(-x - y**2 / (2 * jnp.exp(x) ** 2)), np.full(24, np.log(unit)), y)
    result = Repeater(model, dtype="float32", **SMALL).run(1)
    assert bool(result.calibration.readout.skews) == skewed and not result.warnings
    exact = (np.log((y**2).sum(axis=0) / 2) - digamma(len(y) / 2)) / 2
    assert np.abs((result.mean["x"] - exact) / result.mcse["x"]).max() < 4


def test_a_small_sum_of_squares_keeps_its_precision_in_float32():
    size, sd = 100, 0.01
    model = ub.Model(
        lambda x: -x @ x / 2 / sd**2, np.zeros(size), observables=lambda x: {"f": jnp.mean(x**2)}
    )
    result = Repeater(model, dtype="float32", **SMALL).run(1)
    assert abs(result.sd["f"] - sd**2 * np.sqrt(2 / size)) < 4 * result.sd_mcse["f"] < 0.01 * result.sd["f"]
