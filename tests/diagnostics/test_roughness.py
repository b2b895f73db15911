"""Discontinuities and boundaries of the support are named if they matter. Kinks need no fallback."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import expit

import ububu_dist as ub
from tests.quadrature import assert_right, grid_moments
from ububu_dist.density.traced.target import Target
from ububu_dist.inference.policy import explore
from ububu_dist.job.options import Estimator

DAYS = np.arange(20.0)
READINGS = 1.5 * (DAYS > 8) + np.random.default_rng(0).normal(size=20)
TABLE = jnp.sin(jnp.linspace(0, 3, 5000))


def roughness(model, **options):
    return explore(Target(model), Estimator(**options), seed=0).roughness


def gaussian_plus(term, dimension=3):
    return ub.Model(lambda x: term(x) - x @ x / 2, np.zeros(dimension))


def shift_at(step, groups=False):
    def model(days, y):
        size, day = numpyro.sample("size", dist.Normal(1.5, 0.3)), numpyro.sample("day", dist.Normal(9, 2))
        base = 0
        if groups:
            base = numpyro.sample(
                "base", dist.Normal(0, numpyro.sample("tau", dist.HalfNormal())).expand([20])
            )
        numpyro.sample("y", dist.Normal(base + size * step(days - day)), obs=y)

    return ub.from_numpyro(model, DAYS, READINGS)


JUMPS = {
    "change point": (lambda: shift_at(lambda lag: lag > 0), "day"),
    "change point in a hierarchy": (lambda: shift_at(lambda lag: lag > 0, groups=True), "day"),
    "floor": (lambda: gaussian_plus(lambda x: -((jnp.floor(x[1]) - 1) ** 2)), "x[1]"),
    "fine table": (lambda: gaussian_plus(lambda x: TABLE[(800 * x[2] + 2000).astype(int).clip(0)]), "x[2]"),
    "one of a hundred": (lambda: gaussian_plus(lambda x: 0.1 * (x[37] > 0.5), 100), "x[37]"),
    "mass beyond three sds": (lambda: gaussian_plus(lambda x: 3.0 * (x[0] > 3.2)), "x[0]"),
    "cliff": (lambda: gaussian_plus(lambda x: -1e10 * (x[0] + x[2] > 1)), "x[0], x[2]"),
    "among kinks": (lambda: gaussian_plus(lambda x: jnp.sign(x[3]) / 2 - jnp.abs(x).sum(), 20), "x[3]"),
    "too steep to follow": (lambda: gaussian_plus(lambda x: jax.nn.sigmoid(1e6 * (x[1] - 0.3))), "x[1]"),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_is_found_with_its_parameters_and_a_remedy(name):
    build, names = JUMPS[name]
    fault = roughness(build()).fault
    assert f"has a jump in {names}, of" in fault
    assert "sigmoid" in fault


def test_a_jump_is_also_found_with_inexact_gradients():
    assert "jump in x[1]" in roughness(JUMPS["floor"][0](), gradients="approx").fault


def test_the_remedy_for_a_change_point_gives_the_right_answer():
    def log_density(size, day):
        squares = ((READINGS - size * expit(DAYS - day)) ** 2).sum(axis=1, keepdims=True)
        return stats.norm.logpdf(size, 1.5, 0.3) + stats.norm.logpdf(day, 9, 2) - squares / 2

    result = ub.estimate(shift_at(jax.nn.sigmoid), inline=True, chains=16)
    assert_right(result, grid_moments(log_density, size=(-0.5, 3.5, 100), day=(-5, 23, 600)))


def test_a_wrong_gradient_floors_the_errors_as_well_as_warning():
    model = gaussian_plus(lambda x: jax.lax.stop_gradient(0.3 * x[0]), 1)
    result = ub.estimate(model, inline=True, chains=4, step_size=0.8)
    assert "gradient-mismatch" in dict(result.warnings)
    assert not result.unbiased
    assert abs(result.mean["x"] - 0.3) < 3 * result.mcse["x"]
    assert result.calibration.readout.rounding < 1e-9


def test_a_slight_jump_widens_the_errors_to_cover_its_effect():
    result = ub.estimate(gaussian_plus(lambda x: 0.004 * (x[0] > 0), 1), inline=True, chains=4)
    assert_right(result, grid_moments(lambda x: 0.004 * (x > 0) - x**2 / 2, x=(-9, 9, 18_000)))
    assert abs(result.mean["x"]) < 1e-4  # what the chains found, 0.0016 short


@pytest.mark.parametrize(("involved", "dimension"), [(1, 1), (2, 4), (4, 12)])
@pytest.mark.parametrize("drop", [0.5, np.inf], ids=["jump", "wall"])
def test_a_far_jump_or_wall_is_weighed_alike_however_it_lies(involved, dimension, drop):
    edge = 3.2
    cut = gaussian_plus(lambda x: jnp.where(x[:involved].sum() > edge * involved**0.5, -drop, 0), dimension)
    shift = stats.norm.pdf(edge) * -np.expm1(-drop)
    assert shift / 2 < roughness(cut).error < 4 * shift


@pytest.mark.parametrize(
    ("term", "kinked"),
    [
        (lambda x: -jnp.cosh(x).sum(), False),
        (lambda x: -2 * jnp.floor(jnp.abs(x[0]) / 7), False),
        (lambda x: -jnp.abs(x).sum(), True),
        (lambda x: -(jax.nn.relu(x[0] + x[1]) ** 2) - jax.nn.relu(x[2]), True),
        (lambda x: jnp.interp(x[0], jnp.arange(-3.0, 4), jnp.sin(jnp.arange(7.0))), True),
    ],
)
def test_kinks_and_jumps_with_no_mass_are_not_refused(term, kinked):
    found = roughness(gaussian_plus(term), precondition="dense")
    assert (found.kinked, found.notices, found.fault) == (kinked, (), None)
    assert found.error < 1e-6


def test_a_lasso_is_right_with_a_long_step_and_a_slower_level_decay():
    features = np.random.default_rng(1).normal(size=(15, 2))
    y = features[:, 0] + np.random.default_rng(2).normal(size=15)

    def log_density(a, b):
        squares = ((y - a * features[:, 0] - b * features[:, 1]) ** 2).sum(axis=-1, keepdims=True)
        return -squares / 2 - 5 * (abs(a) + abs(b))

    result = ub.estimate(
        ub.Model(lambda p: log_density(**p)[0], {"a": 0.0, "b": 0.0}), inline=True, chains=16
    )
    assert_right(result, grid_moments(log_density, a=(-1.5, 2.5, 800), b=(-2, 2, 800)))
    assert result.settings["step_size"] > 0.1
    assert result.settings["level_decay"] < 3


def test_kinks_with_no_curvature_between_them_are_not_taken_for_other_modes():
    result = ub.estimate(ub.Model(lambda x: -jnp.abs(x).sum(), np.zeros(5)), inline=True, chains=8)
    assert_right(result, {"x": (0.0, np.sqrt(2))})


def test_a_wall_from_the_data_is_named_and_its_remedy_works():
    y = np.array([2.3, 2.1, 3.5, 2.6, 2.2])

    def model(y, prior):
        shape = numpyro.sample("shape", dist.LogNormal(1, 0.3))
        numpyro.sample("y", dist.Pareto(numpyro.sample("least", prior), shape), obs=y)

    with pytest.raises(ub.NumericalError, match=r"wall in least,.*bound its prior there") as refusal:
        ub.estimate(ub.from_numpyro(model, y, dist.Uniform(0, 5)), inline=True, fallback=False)
    assert "NumPyro" not in str(refusal.value)
    assert "unconstrained" not in str(refusal.value)

    def log_density(least, shape):
        likelihood = stats.pareto.logpdf(y, shape, scale=least).sum(axis=1, keepdims=True)
        return stats.lognorm.logpdf(shape, 0.3, scale=np.e) + likelihood

    result = ub.estimate(ub.from_numpyro(model, y, dist.Uniform(0, y.min())), inline=True, chains=16)
    assert_right(result, grid_moments(log_density, least=(0, y.min(), 2000), shape=(0, 14, 200)))


def test_chains_rebound_from_an_edge_where_the_density_vanishes():
    model = ub.Model(lambda x: 5 * jnp.log(x) - x, 0.0, observables=lambda x: {"x": x, "root": jnp.sqrt(x)})
    result = ub.estimate(model, inline=True)
    assert result.settings["rebound"]
    expected = grid_moments(lambda x: 5 * np.log(x) - x, lambda x: {"root": x**0.5}, x=(0, 60, 6000))
    assert_right(result, expected)
    with pytest.raises(ub.NumericalError, match=r"not finite|non-finite"):
        ub.estimate(model, inline=True, rebound=False, step_size=1.0, chains=64)
