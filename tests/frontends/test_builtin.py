import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import special, stats

import ububu_dist as ub
from ububu_dist.base.layout import flat_names
from ububu_dist.data.matches import Matches
from ububu_dist.density.traced.placement import on_host
from ububu_dist.density.traced.target import Target
from ububu_dist.frontends.builtin.design import Design, read_design
from ububu_dist.frontends.builtin.regression import regression_model
from ububu_dist.frontends.builtin.soccer import soccer_model
from ububu_dist.job.specs import RegressionSpec
from ububu_dist.transforms.linear.structured import model_whitening

JOBS = Path(__file__).parents[2] / "jobs"
LOG_LIKELIHOODS = {
    "logit": lambda eta, y: stats.bernoulli.logpmf(y, special.expit(eta)),
    "log": lambda eta, y: stats.poisson.logpmf(y, np.exp(eta)),
    "softplus": lambda eta, y: stats.poisson.logpmf(y, np.logaddexp(0, eta)),
    "softmax": lambda eta, y: special.log_softmax(eta, axis=0)[y, np.arange(len(y))],
}


@pytest.mark.parametrize("rows", [30, 5000], ids=["one block", "several blocks and a remainder"])
@pytest.mark.parametrize("link", LOG_LIKELIHOODS)
def test_regressions_agree_with_scipy_and_with_automatic_derivatives(link, rows):
    random = np.random.default_rng(0)
    design, response = (
        random.standard_normal((rows, 2)),
        random.integers(0, 2 if link == "logit" else 3, rows),
    )
    offset = None if link == "softmax" else random.standard_normal(rows)
    target = Target(regression_model(link, Design(design, response, "ab", "xyz", offset=offset), 0.5))
    x = random.standard_normal(target.dimension)

    def reference(x):
        predictor = target.params(x)["beta"] @ design.T + (0 if offset is None else offset)
        return np.sum(LOG_LIKELIHOODS[link](predictor, response)) - x @ x

    value, gradient = target.evaluate(x)
    assert target.evaluate(0 * x)[0] - value == pytest.approx(reference(x) - reference(0 * x))
    np.testing.assert_allclose(gradient, target.call(jax.jit(jax.grad(target.potential)), x), rtol=1e-9)
    with on_host():
        hessian = target.model.hessian(target.params(x), target.data(target.arrays))
    np.testing.assert_allclose(hessian, target.call(jax.jit(jax.hessian(target.potential)), x), atol=1e-7)


def test_the_multinomial_gradient_survives_logits_that_overflow_exp():
    design, response = np.array([[1.0], [1.0], [-1.0]]), np.array([0, 1, 2])
    target = Target(regression_model("softmax", Design(design, response, ["a"], ["x", "y", "z"]), 1.0))
    x = np.array([2000.0, 2001.0, -500.0])
    expected = x + (special.softmax(np.outer(x, design), axis=0) - np.eye(3)) @ design[:, 0]
    np.testing.assert_allclose(target.evaluate(x)[1], expected, rtol=1e-13)


def test_features_are_standardised_then_scaled_and_test_rows_alike(tmp_path):
    table = tmp_path / "t.csv"
    table.write_text("a,same,group,y\n1,5,u,p\n3,5,v,q\n1,5,u,p\n3,5,v,q\n")
    options = {"standardize": True, "feature_scale": 2.0, "predict": str(table), "predict_rows": 2}
    design = read_design(RegressionSpec(kind="multinomial", data=str(table), response="y", **options))
    assert design.columns == ("a", "same", "group=v", "intercept")
    np.testing.assert_allclose(design.matrix[:2], [[-2, 0, 0, 1], [2, 0, 2, 1]])
    np.testing.assert_array_equal(design.predict, design.matrix[:2])


def test_soccer_follows_the_paper_and_its_whitening_inverts_the_hessian():
    home, away, week, scored, conceded = np.array([[0, 1, 0, 2, 0], [1, 2, 0, 1, 1], [2, 0, 3, 0, 4]]).T
    matches = Matches(
        teams=("A", "B", "C"),
        weeks=4,
        home=home,
        away=away,
        week=week,
        home_goals=scored,
        away_goals=conceded,
        notes=(),
    )
    target = Target(soccer_model(matches, 0.01, 10.0))
    assert flat_names(target.layout)[1::12] == ["attack[A,1]", "defence[A,1]"]

    def reference(x):
        attack, defence = x.reshape(2, 3, 4)
        rates = np.logaddexp(
            0, [attack[home, week] + defence[away, week], attack[away, week] + defence[home, week]]
        )
        prior = x @ x / 20 + np.sum(np.diff([attack, defence]) ** 2) / 0.02
        return prior - stats.poisson.logpmf([scored, conceded], rates).sum()

    x = np.random.default_rng(0).standard_normal(24)
    assert target.evaluate(x)[0] - target.evaluate(0 * x)[0] == pytest.approx(reference(x) - reference(0 * x))
    # In NumPyro, as the job with an unknown variance has it, the density is the same, constants and all.
    plain = Target(
        ub.from_numpyro(runpy.run_path(str(JOBS / "models" / "soccer.py"))["soccer"], matches, 0.01)
    )
    whole = target.workflow.log_constant(None).value - target.evaluate(x)[0]
    assert -plain.evaluate(x)[0] == pytest.approx(whole)
    with on_host():
        root = np.asarray(jax.vmap(model_whitening(target, x).apply)(np.eye(24)))
    np.testing.assert_allclose(root @ target.curvature(x, np.eye(24)) @ root.T, np.eye(24), atol=1e-9)


@pytest.mark.parametrize(
    ("job", "name"), [("growth", "limit_above_2.6"), ("probit", "x[2]"), ("visits", "beta[region=north]")]
)
def test_example_jobs_run_without_warnings(job, name):
    result = ub.run(JOBS / f"{job}.toml", inline=True, chains=16)
    assert result.to_pandas().loc[name, "ess_mean"] > 2000
    assert not result.warnings
