"""However degenerate a density is, a run ends in a result or in one of our own errors."""

from contextlib import nullcontext

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy import special

import ububu_dist as ub
from tests.quadrature import grid_moments
from ububu_dist.density.traced.target import Target
from ububu_dist.inference import planning
from ububu_dist.inference.policy import explore
from ububu_dist.job.options import Estimator

SHAPES = {
    "quadratic": lambda x: -x @ x,
    "flat": lambda x: 0 * x[0],
    "rising": lambda x: x.sum(),
    "exponential": lambda x: jnp.sum(x - jnp.exp(x)),
    "collapsing": lambda x: -(x[0] ** 2) * jnp.exp(-2 * x[-1]) - 5 * x[-1] - jnp.exp(x[-1]),
    "ring": lambda x: -((x @ x - 1) ** 2),
    "pole": lambda x: -2 * jnp.log(jnp.abs(x[0] - 0.3)) - x @ x,
    "stairs": lambda x: -jnp.floor(jnp.abs(x)).sum(),
}
SUPPORTS = {
    "all": lambda x: True,
    "half": lambda x: x[0] >= 0,
    "sliver": lambda x: jnp.abs(x[0]) < 1e-12,
    "line": lambda x: x[0] == 0,
}
SIZES = st.sampled_from([1, 1e-150, 1e-20, 1e20, 1e150])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("examples", [4, pytest.param(60, marks=pytest.mark.long)])
def test_a_run_ends_in_a_result_or_one_of_our_own_errors(examples, monkeypatch):
    monkeypatch.setattr(planning, "arithmetic_explained", nullcontext)  # without the net for other errors
    options = {"derandomize": True, "deadline": None, "suppress_health_check": list(HealthCheck)}

    @settings(max_examples=examples, phases=[Phase.generate], database=None, **options)
    @given(
        *(st.sampled_from(list(each)) for each in (SHAPES, SUPPORTS, (-np.inf, np.nan, np.inf), (2, 1))),
        SIZES,
        SIZES,
    )
    def check(shape, support, outside, dimension, width, height):
        def logdensity(x):
            return jnp.where(SUPPORTS[support](x), height * SHAPES[shape](x / width), outside)

        try:
            result = ub.estimate(ub.Model(logdensity, np.zeros(dimension)), inline=True)
        except ub.UbubuError as error:
            assert error.exit_code in (2, 3)
        else:
            assert result.to_dict()["status"] == "complete" and repr(result)

    check()


def test_any_other_failure_of_the_arithmetic_is_one_of_our_own_errors_too(monkeypatch):
    monkeypatch.setattr("ububu_dist.inference.planning.explore", lambda *_, **__: int(np.nan))
    with pytest.raises(ub.NumericalError, match=r"broke down.*NaN.*proper prior"):
        ub.estimate(ub.Model(SHAPES["quadratic"], np.zeros(2)), inline=True)


def test_a_regression_that_fits_exactly_is_told_that_its_scale_collapsed():
    t = np.linspace(-1, 1, 20)

    def logdensity(x):
        prior = -x[:2] @ x[:2] / 200 - jnp.exp(2 * x[2]) / 2 + x[2]
        return prior - jnp.sum((3 - x[0] - x[1] * t) ** 2) / 2 * jnp.exp(-2 * x[2]) - 20 * x[2]

    with pytest.raises(ub.NumericalError, match=r"collapsed to zero|improper"):
        explore(Target(ub.Model(logdensity, np.zeros(3))), Estimator(), 1)


def test_the_warm_up_settles_with_a_raw_predictor_inside_an_exponential():
    dose = np.repeat([0.0, 12, 40, 120, 400, 1200], 4)
    counts = np.random.default_rng(7).poisson(np.exp(3 - dose / 1000))

    def log_density(a, b, numpy=np):
        return numpy.sum(counts * (a + b * dose) - numpy.exp(a + b * dose), axis=-1)

    target = Target(ub.Model(lambda x: log_density(*x, jnp), np.zeros(2)))
    exact = np.array(list(grid_moments(log_density, a=(2.5, 3.5, 200), b=(-0.002, 0, 200)).values()))[..., 0]
    for seed in range(4):
        fit = explore(target, Estimator(), seed).fit
        assert fit.settled and (np.abs(fit.x.mean(axis=0) - exact[:, 0]) < exact[:, 1] / 3).all()


def test_tiny_probabilities_have_honest_errors_and_no_say_in_the_warnings():
    means, sds = np.array([0.0, -8, -36]), np.array([1.0, 2.5, 5])
    model = ub.Model(
        lambda x: -jnp.sum(((x - means) / sds) ** 2) / 2,
        np.zeros(3),
        observables=lambda x: {"p": 1 / (1 + jnp.exp(-x))},
    )
    result, z = ub.estimate(model, inline=True), np.linspace(-14, 14, 4001)[:, None]
    weights, p = np.exp(-(z[:, 0] ** 2) / 2), special.expit(means + sds * z)
    mean = np.average(p, axis=0, weights=weights)
    sd = np.sqrt(np.average((p - mean) ** 2, axis=0, weights=weights))
    assert (result.warnings, result.unbiased, result.estimates.worst_ess > 1000) == ((), True, True)
    assert (np.abs(result.mean["p"] - mean) < 4.5 * result.mcse["p"]).all()
    assert (np.abs(result.sd["p"] - sd) < 4.5 * result.sd_mcse["p"]).all()
    assert result.mcse["p"][2] < 1e-6
