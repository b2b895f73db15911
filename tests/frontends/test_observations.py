"""Each front end's pointwise scores, its models with observations left out, and its models with no rows."""

import pickle
from dataclasses import replace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats
from scipy.special import expit, log_softmax

import ububu_dist as ub
from ububu_dist.density.build import checked_density
from ububu_dist.density.native import is_native
from ububu_dist.density.traced.shipping import pickle_by_value
from ububu_dist.density.workflow import Workflow
from ububu_dist.errors import InputError
from ububu_dist.frontends.builtin.design import Design
from ububu_dist.frontends.builtin.linear import linear_model
from ububu_dist.frontends.builtin.regression import regression_model
from ububu_dist.job.options import Estimator

RANDOM = np.random.default_rng(0)
Y, PAIRS, COUNTS = RANDOM.normal(size=80), RANDOM.normal(size=(5, 2)), RANDOM.poisson(3, 6)
COVARIANCE = np.array([[1, 0.5], [0.5, 2]])
WEIGHTED = """
data { int N; vector[N] y; vector<lower=0>[N] w; }
parameters { real mu; }
model { mu ~ normal(0, 1); for (n in 1:N) target += w[n] * normal_lpdf(y[n] | mu, 1); }
generated quantities { vector[N] log_lik; for (n in 1:N) log_lik[n] = normal_lpdf(y[n] | mu, 1); }
"""


def shipped(model):
    return checked_density(
        pickle.loads(pickle_by_value(replace(model, workflow=Workflow()))), {}, Estimator()
    )


def check(model, exact, weights=None, multipliers=1):
    """Compare the scores with `exact(x)`, and a fold's density and gradient with those that they imply."""
    found = model.workflow.observations(model, weights)
    whole, scorer = checked_density(model, {}, Estimator()), shipped(found.scorer)
    points = np.random.default_rng(1).normal(size=(3, whole.dimension)) / 2
    terms = np.array([exact(x) for x in points])
    np.testing.assert_allclose(scorer.outputs(points), terms, rtol=1e-9)
    kept = np.arange(terms.shape[1]) % 3 != 1
    fold = shipped(found.keeping(kept))
    assert (fold.parameters, fold.layout) == (whole.parameters, whole.layout)
    assert scorer.parameters == whole.parameters
    np.testing.assert_allclose(fold.outputs(points), whole.outputs(points))

    def removed(x):
        return (multipliers * exact(x))[~kept].sum()

    assert np.ptp([fold.evaluate(x)[0] - whole.evaluate(x)[0] - removed(x) for x in points]) < 1e-8
    x = points[0]
    slopes = [(removed(x + step) - removed(x - step)) / 2e-5 for step in 1e-5 * np.eye(len(x))]
    np.testing.assert_allclose(fold.evaluate(x)[1] - whole.evaluate(x)[1], slopes, rtol=1e-6, atol=1e-6)
    assert not model.workflow.is_empty()
    return found


def stan(tmp_path, text, **data):
    (path := tmp_path / "model.stan").write_text(text)
    return ub.from_stan(path, data)


def test_numpyro_with_several_sites_a_mask_and_a_factor():
    seen = np.arange(80) % 4 > 0

    def model(y, pairs, counts):
        mu, scale = numpyro.sample("mu", dist.Normal()), numpyro.sample("scale", dist.HalfNormal())
        numpyro.sample("a", dist.Normal(mu, scale).mask(seen), obs=y)
        numpyro.sample("b", dist.MultivariateNormal(mu, COVARIANCE), obs=pairs)
        numpyro.sample("c", dist.Poisson(scale), obs=counts)
        numpyro.factor("tilt", mu)

    def exact(x):
        return np.r_[
            stats.norm.logpdf(Y[seen], x[0], np.exp(x[1])),
            stats.multivariate_normal.logpdf(PAIRS, [x[0], x[0]], COVARIANCE),
            stats.poisson.logpmf(COUNTS, np.exp(x[1])),
        ]

    found = check(ub.from_numpyro(model, Y, PAIRS, COUNTS), exact)
    assert [each.code for each in found.notices] == ["partial-likelihood"]
    first, second = (found.keeping(np.arange(71) != row) for row in (0, 1))
    assert first.logdensity is second.logdensity and first.priors is second.priors


def test_numpyro_observations_inside_scan():
    def model(y):
        def step(level, seen):
            level = level + numpyro.sample("jump", dist.LogNormal())
            numpyro.sample("y", dist.Normal(level), obs=seen)
            return level, None

        scan(step, 0.0, y)

    check(ub.from_numpyro(model, Y[:4]), lambda x: stats.norm.logpdf(Y[:4], np.exp(x).cumsum()))


def test_numpyro_imputed_entries_are_not_observations():
    seen = np.array([True, False, True, True])

    def model(y):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("rows", 4):
            numpyro.sample("y", dist.Normal(mu), obs=y, obs_mask=seen)

    check(ub.from_numpyro(model, Y[:4]), lambda x: stats.norm.logpdf(Y[:4][seen], x[0]))


def test_pymc_with_several_variables_and_later_changes_of_data():
    with pm.Model(coords={"row": range(80)}) as model:
        mu, scale = pm.Normal("mu"), pm.HalfNormal("scale")
        pm.Normal("y", mu, scale, observed=pm.Data("given", Y), dims="row")
        pm.MvNormal("pairs", [mu, mu], COVARIANCE, observed=PAIRS)
        pm.Potential("tilt", mu / 2)
        posterior = ub.from_pymc()
    pm.set_data({"given": Y + 1}, model=model)

    def exact(x):
        pairs = stats.multivariate_normal.logpdf(PAIRS, [x[0], x[0]], COVARIANCE)
        return np.r_[stats.norm.logpdf(Y, x[0], np.exp(x[1])), pairs]

    found = check(posterior, exact)
    assert list(found.scorer.dims["y"]) == ["row"] and len(found.notices) == 1


def test_pymc_with_an_angle_and_its_own_gradient():
    with pm.Model():
        angle, mu = pm.VonMises("angle", 0, 5), pm.Normal("mu")
        pm.Normal("y", pm.math.switch(mu > 0, mu, mu**3) + pm.math.sin(angle), 9.9, observed=Y[:6])
        posterior = ub.from_pymc()
    assert posterior.gradient is not None

    def exact(x):
        mean = (x[1] if x[1] > 0 else x[1] ** 3) + np.sin(np.pi * np.tanh(x[0] / 2))
        return stats.norm.logpdf(Y[:6], mean, 9.9)

    assert check(posterior, exact).keeping(np.ones(6, bool)).gradient is not None


def test_stan_weights_are_multiplied_by_the_mask(tmp_path):
    weights = 1.0 + np.arange(80) % 2
    model = stan(tmp_path, WEIGHTED, N=80, y=Y, w=weights)
    found = check(model, lambda x: stats.norm.logpdf(Y, x[0]), "w", weights)
    assert is_native(found.scorer) and is_native(found.keeping(np.ones(80, bool)))
    assert model.workflow.observations(model).keeping is None


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("w[n] * ", "", "does not remove"),
        ("w[n] * ", "w[N + 1 - n] * ", "does not remove"),
        ("<lower=0>", "<lower=1>", "<lower=0>"),
        ("log_lik", "terms", "no log_lik"),
    ],
)
def test_stan_weights_that_do_not_leave_out_terms_are_refused(tmp_path, old, new, message):
    model = stan(tmp_path, WEIGHTED.replace(old, new), N=80, y=Y, w=np.ones(80))
    with pytest.raises(InputError, match=message):
        model.workflow.observations(model, "w")


@pytest.mark.parametrize("link", ["linear", "logit", "log", "softmax"])
def test_built_in_regressions(link):
    matrix, rows = np.column_stack([Y[:12], np.ones(12)]), np.arange(12)
    y = {"linear": Y[12:24], "logit": rows % 2}.get(link, rows % 3)
    design = Design(matrix, y, ["x", "intercept"], ["a", "b", "c"])
    exact = {
        "linear": lambda x: stats.norm.logpdf(y, matrix @ x[:2], np.exp(x[2])),
        "logit": lambda x: stats.bernoulli.logpmf(y, expit(matrix @ x)),
        "log": lambda x: stats.poisson.logpmf(y, np.exp(matrix @ x)),
        "softmax": lambda x: log_softmax(matrix @ x.reshape(3, 2).T, axis=1)[rows, y],
    }
    model = linear_model(design, 1.0, 1.0) if link == "linear" else regression_model(link, design, 1.0)
    fold = check(model, exact[link]).keeping(rows < 5)
    if link == "logit":
        hessian = shipped(fold).stated_hessian(np.zeros(2))
        np.testing.assert_allclose(hessian, matrix[:5].T @ matrix[:5] / 4 + np.eye(2))
    with pytest.raises(InputError, match="not in Stan"):
        model.workflow.observations(model, "w")


def test_a_bare_model_has_no_observations():
    model = ub.Model(lambda x: -(x**2), 0.0)
    with pytest.raises(InputError, match="only a density"):
        model.workflow.observations(model)


def test_a_model_with_no_rows_is_built_and_says_that_it_is_empty(tmp_path):
    def plain(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal())), obs=y)

    def in_plate(y):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("rows", len(y)):
            numpyro.sample("y", dist.Normal(mu), obs=y)

    models = [ub.from_numpyro(each, Y[:0]) for each in (plain, in_plate)]
    for observed in (lambda: Y[:0], lambda: pm.Data("given", Y[:0])):
        with pm.Model():
            pm.Normal("y", pm.Normal("mu") * pm.Data("x", Y[:0]), pm.HalfNormal("sd"), observed=observed())
            models.append(ub.from_pymc())
    models.append(stan(tmp_path, WEIGHTED, N=0, y=[], w=[]))
    assert all(each.workflow.is_empty() for each in models)
    with pytest.raises(InputError, match="no rows"):
        ub.sample(models[1])


def test_an_empty_array_beside_observations_is_not_an_empty_model(tmp_path):
    text = WEIGHTED.replace("int N;", "int N; vector[0] unused;")
    assert not stan(tmp_path, text, N=2, y=Y[:2], w=[1, 1]).workflow.is_empty()
