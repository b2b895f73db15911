"""Whole runs that subsample the rows, or that take approximate gradients, against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import digamma, gammaln, polygamma

import ububu_dist as ub
from benchmarks.tall.coverage import covered, small_set
from tests.quadrature import assert_right
from tests.support import assert_within, keys_for, ladder_averages
from ububu_dist.density.build import as_fitted, checked_density
from ububu_dist.density.interface import LogDensity
from ububu_dist.density.traced.target import Target
from ububu_dist.frontends.builtin.design import Design
from ububu_dist.frontends.builtin.regression import regression_model
from ububu_dist.inference import reweighting
from ububu_dist.inference.sample.draws import Drawn
from ububu_dist.job.options import Estimator
from ububu_dist.store.directory import RunDirectory
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.maps import near_gaussian
from ububu_dist.ububu.worker.engine import Engine

RARE_FLAG = small_set(10)  # 400 counts
ROWS = 400_000


@pytest.fixture(scope="module")
def small_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    return out, ub.estimate(RARE_FLAG.model(), out, gradients="svrg", minibatch=4, inline=True)


def test_svrg_is_right_on_a_skewed_posterior_and_is_not_without_its_correction(small_run, monkeypatch):
    moments = RARE_FLAG.moments()
    assert_right(small_run[1], {"x": moments})
    monkeypatch.setattr("ububu_dist.density.rows.surrogate.remainder_gradient", lambda *_: 0.0)
    # An anchor that moves is a correction too, so this one stays.
    wrong = ub.estimate(RARE_FLAG.model(), gradients="svrg", anchor_every=10**6, step_size=0.5, inline=True)
    assert np.max(np.abs(wrong.mean["x"] - moments[0]) / wrong.mcse["x"]) > 20
    assert covered(wrong, moments).mean() < 0.5


def test_level_variances_fall_by_8_only_because_the_anchor_moves(small_run):
    directory, engine = RunDirectory.open(small_run[0]), Engine()
    arrays = directory.geometry_arrays()
    model = as_fitted(checked_density(RARE_FLAG.model(), {}, Estimator(gradients="svrg")), arrays)
    engine.receive("target", model)
    engine.receive("geometry", Geometry.from_arrays(arrays, model))
    engine.receive("readout", directory.calibration.readout)

    def fall(anchor_every):
        lengths = {"samples": 8, "burn_in": 16, "burn_in_per_level": 16, "anchor_every": anchor_every}
        settings, variances = directory.plan.settings.changed(step_size=0.5, **lengths), []
        for level in (3, 5):
            averages = ladder_averages(engine, settings, level, 2, keys_for(64, level), directory.plan.sizing)
            variances.append(np.diff(averages[:, :, 0], axis=0)[0].var(axis=0).sum())
        return np.sqrt(variances[0] / variances[1])

    assert fall(10**6) < directory.plan.settings.level_decay < 6 < fall(4)


class Counts:
    """Poisson counts with a log rate, and a second log rate for five of them. Both have flat priors."""

    y = np.random.default_rng(0).poisson(2.0, ROWS).astype(np.int8)
    flag = np.arange(ROWS) < 5
    totals, sizes = np.array([y[~flag].sum(), y[flag].sum()], float), np.array([ROWS - 5, 5])
    moments = digamma(totals) - np.log(sizes), np.sqrt(polygamma(1, totals))

    @classmethod
    def model(cls):
        def log_density(x, data):
            log_rate = jnp.where(data[0], x[1], x[0])
            return jnp.sum(data[1] * log_rate - jnp.exp(log_rate))

        return ub.Model(log_density, np.zeros(2), (cls.flag, cls.y))


def test_many_rows_are_subsampled_by_default_and_the_set_up_serves_draws_and_the_evidence(tmp_path):
    result = ub.estimate(Counts.model(), tmp_path, inline=True)
    assert_right(result, {"x": Counts.moments})
    assert (result.settings["gradients"], result.unbiased) == ("svrg", True)
    assert result.gradient_evaluations < 200
    x = ub.sample(Counts.model(), out=tmp_path, inline=True).posterior["x"].values
    assert_within(4, x.mean(axis=(0, 1)), Counts.moments[0], Counts.moments[1] / np.sqrt(1000))
    found = ub.evidence(Counts.model(), tmp_path, inline=True)
    exact = np.sum(gammaln(Counts.totals) - Counts.totals * np.log(Counts.sizes))
    assert_within(4, found.log_evidence, exact, found.mcse)


@pytest.mark.parametrize("link", ["logit", "log", "softmax"])
def test_a_built_in_regression_is_subsampled_though_its_own_gradient_goes_in_blocks(link):
    matrix = np.random.default_rng(0).standard_normal((ROWS, 30))  # fewer columns would be too cheap to split
    design = Design(matrix, np.arange(ROWS) % 2, list(map(str, range(30))), ("a", "b"))
    assert checked_density(regression_model(link, design, 1.0), {}, Estimator()).in_blocks


def test_draws_alone_are_right_with_many_rows():
    x = ub.sample(Counts.model(), inline=True).posterior["x"].values
    assert_within(4, x.mean(axis=(0, 1)), Counts.moments[0], Counts.moments[1] / np.sqrt(1000))
    np.testing.assert_allclose(x.std(axis=(0, 1)), Counts.moments[1], rtol=0.1)


class Tilted:
    """A standard normal as the surrogate for a normal with this mean."""

    def __init__(self, mean):
        self.errors = lambda x: -mean * x[:, 0]


@pytest.mark.parametrize(("mean", "codes"), [(0.3, []), (2.0, ["rough-surrogate"])])
def test_weights_from_the_exact_density_correct_a_rough_surrogate_or_warn(mean, codes):
    x = np.random.default_rng(0).normal(size=(64, 500, 1))
    drawn = reweighting.resampled(
        Tilted(mean), Drawn(x, x, {"lp": -(x[..., 0] ** 2) / 2, "energy": x[..., 0] ** 2}, ()), 1
    )
    value, error, notices = reweighting.log_ratio(Tilted(mean), x, 0.003)
    assert [each.code for each in drawn.notices] == [each.code for each in notices] == codes
    if not codes:
        assert abs(drawn.values.mean() - mean) < 0.025 and error < 0.005
        assert_within(4, value, mean**2 / 2, error)


def costly(shape, monkeypatch):
    """The logs of three gamma variables, behind a loop whose cost must be timed, and is found to be high."""

    @jax.custom_jvp
    def exp(x):
        return jax.lax.while_loop(lambda both: both[0], lambda both: (False, jnp.exp(x)), (True, x))[1]

    exp.defjvp(lambda at, step: (exp(*at), exp(*at) * step[0]))
    monkeypatch.setattr(LogDensity, "_timed", lambda *_: 1e-3)
    return ub.Model(lambda x: jnp.sum(shape * x - exp(x)), np.zeros(3))


def test_a_costly_opaque_model_that_is_near_gaussian_takes_approximate_gradients(monkeypatch):
    result = ub.estimate(costly(50.0, monkeypatch), inline=True)
    assert_right(result, {"x": (digamma(50), np.sqrt(polygamma(1, 50)))})
    assert (result.settings["gradients"], result.unbiased) == ("approx", True)
    assert result.calibration.gradient_evaluations < 3000


def test_a_skewed_posterior_or_a_funnel_is_not_taken_for_a_gaussian_and_costs_little(monkeypatch):
    def funnel(x):
        return -(x[0] ** 2) / 18 - 4 * x[0] - x[1:] @ x[1:] * jnp.exp(-x[0]) / 2

    for model in (costly(2.0, monkeypatch), ub.Model(funnel, np.ones(9))):
        with np.errstate(all="ignore"):
            assert near_gaussian(target := Target(model), np.random.default_rng(0)) is None
        assert target.usage.gradients < 800
