"""Predictions for new rows, new groups and later times, against their closed forms."""

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytest
import xarray
from numpyro.contrib.control_flow import scan
from scipy import stats

import ububu_dist as ub
from tests.support import assert_within
from tests.test_manual import run_examples
from ububu_dist.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning:ububu_dist")

DRAWS = 2000
RANDOM = np.random.default_rng(0)
MU, TAU = RANDOM.normal(5, 2, DRAWS), RANDOM.gamma(4, 0.5, DRAWS)
THETA = RANDOM.normal([-10, 0, 10], 1, (DRAWS, 3))
STAN = """
data { int J; int N; array[N] int group; vector[N] y; }
parameters { real mu; real<lower=0> tau; vector[J] theta; }
transformed parameters { vector[J] effect = theta; }
model { mu ~ normal(0, 10); tau ~ normal(0, 1); theta ~ normal(mu, tau); y ~ normal(theta[group], 1); }
generated quantities { array[N] real y_rep = normal_rng(theta[group], 1); }
"""


def container(coords=None, observed=("y",), **variables):
    """Given draws in two chains. Every variable's first axis is named "group" if there are coords."""
    arrays = {}
    for name, each in variables.items():
        axes = [f"{name}_dim_{axis}" if axis or not coords else "group" for axis in range(each.ndim - 1)]
        arrays[name] = ["chain", "draw", *axes], each.reshape(2, -1, *each.shape[1:])
    groups = {
        "posterior": xarray.Dataset(arrays, coords),
        "observed_data": xarray.Dataset(dict.fromkeys(observed, 0)),
    }
    return xarray.DataTree.from_dict(groups)


def flat(predictions):
    return {name: each.reshape(DRAWS, *each.shape[2:]) for name, each in predictions.items()}


def assert_standard_normal(*columns):
    """The columns have mean 0, variance 1 and no correlation."""
    z = np.column_stack(columns)
    identity = np.eye(z.shape[1])
    assert_within(4, z.mean(axis=0), 0, len(z) ** -0.5)
    assert_within(4, z.T @ z / len(z), identity, np.sqrt((1 + identity) / len(z)))


def stan(tmp_path, text, **data):
    (path := tmp_path / "model.stan").write_text(text)
    return ub.from_stan(path, data)


def hierarchy(count, group, y=None):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 10)), numpyro.sample("tau", dist.HalfNormal())
    with numpyro.plate("group", count):
        theta = numpyro.sample("theta", dist.Normal(mu, tau))
        numpyro.deterministic("effect", theta)
    numpyro.sample("y", dist.Normal(theta[group]), obs=y)


def on_groups(front_end, tmp_path, count, labels=None):
    """The hierarchy, with one row for each group."""
    rows = np.arange(count)
    if front_end == "pymc":
        with pm.Model(coords=labels and {"group": labels}):
            axis = {"dims": "group"} if labels else {"shape": count}
            theta = pm.Normal("theta", pm.Normal("mu", 0, 10), pm.HalfNormal("tau"), **axis)
            pm.Normal("y", pm.Deterministic("effect", theta)[rows], observed=np.zeros(count))
            return ub.from_pymc()
    if front_end == "stan":
        model = stan(tmp_path, STAN, J=count, N=count, group=rows + 1, y=np.zeros(count))
        return model.with_labels({"group": labels}, {"theta": ["group"]}) if labels else model
    model = ub.from_numpyro(hierarchy, count, rows)
    return model.with_labels({"group": labels}) if labels else model


@pytest.mark.parametrize("front_end", ["numpyro", "pymc", "stan"])
@pytest.mark.parametrize(
    ("labels", "places"), [(None, [0, 1, 2, -1, -1]), (["c", "new", "a", "z"], [2, -1, 0, -1])]
)
def test_fitted_groups_keep_their_draws_and_new_ones_follow_the_prior(front_end, labels, places, tmp_path):
    draws = container(labels and {"group": ["a", "b", "c"]}, mu=MU, tau=TAU, theta=THETA)
    model, places = on_groups(front_end, tmp_path, len(places), labels), np.array(places)
    found = flat(ub.predict(draws, model))
    effect, y = found.pop("effect"), found.pop("y_rep" if front_end == "stan" else "y")
    assert not found
    np.testing.assert_allclose(effect[:, places >= 0], THETA[:, places[places >= 0]])
    assert_standard_normal((effect[:, places < 0] - MU[:, None]) / TAU[:, None], y - effect)


def test_a_regression_predicts_new_rows_as_its_conjugate_form_does():
    def line(x, y=None):
        numpyro.sample("y", dist.Normal(numpyro.sample("slope", dist.Normal()) * x), obs=y)

    x, y, new = np.array([1.0, 0.5]), np.array([2.0, 0.0]), np.array([-3.0, 4.0])
    draws, variance = ub.sample(ub.from_numpyro(line, x, y), inline=True), 1 / (1 + x @ x)
    found = ub.predict(draws, ub.from_numpyro(line, new))["y"]
    z = (found - variance * (x @ y) * new) / np.sqrt(1 + variance * new**2)
    for each, exact in ((z[..., 0], 0), (z[..., 1], 0), (z[..., 0] ** 2, 1), (z[..., 1] ** 2, 1)):
        error = az.mcse(xarray.Dataset({"z": (["chain", "draw"], each)}))["z"].item()
        assert_within(4, each.mean(), exact, error)
    assert np.array_equal(found, ub.predict(draws, ub.from_numpyro(line, new))["y"])
    assert not np.array_equal(found, ub.predict(draws, ub.from_numpyro(line, new), seed=1)["y"])


@pytest.mark.parametrize("y", [None, np.zeros(2, int)])
def test_a_discrete_outcome_is_predicted_whether_it_is_left_out_or_given(y, capsys):
    def counts(x, y):
        rate = numpyro.sample("tau", dist.Exponential())
        with numpyro.plate("row", len(x)):
            numpyro.sample("y", dist.Poisson(rate * x), obs=y)

    x = np.array([20.0, 50.0])
    found = flat(ub.predict(container(tau=TAU), ub.from_numpyro(counts, x, y).with_labels({"row": [7, 8]})))[
        "y"
    ]
    assert found.dtype.kind == "i" and not capsys.readouterr().err
    assert_standard_normal((found - np.outer(TAU, x)) / np.sqrt(np.outer(TAU, x)))


def test_scan_forecasts_its_states_and_its_conditioned_observations():
    def series(past, length):
        tau = numpyro.sample("tau", dist.Exponential())

        def step(before, _):
            level = numpyro.deterministic("level", numpyro.sample("theta", dist.Normal(before[0], tau)))
            return (level, numpyro.sample("y", dist.Normal(level + before[1]))), None

        with numpyro.handlers.condition(data={"y": jnp.asarray(past)}):
            scan(step, (0.0, 0.0), None, length=length)

    past = np.array([1.0, 2.0, 30.0])
    found = flat(ub.predict(container(tau=TAU, theta=THETA), ub.from_numpyro(series, past, 5)))
    level, y = found["level"], found["y"]
    assert np.array_equal(level[:, :3], THETA) and (y[:, :3] == past).all()
    assert_standard_normal(np.diff(level[:, 2:]) / TAU[:, None], np.diff(y[:, 2:]) - level[:, 3:])


def test_imputed_values_of_the_fitted_rows_are_not_reused():
    def model(y=None, seen=None):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("row", 3):
            numpyro.sample("y", dist.Normal(mu), obs=y, obs_mask=seen)

    draws = container(observed=["y_observed"], mu=MU, y=THETA, y_unobserved=THETA[:, :1])
    assert_standard_normal(flat(ub.predict(draws, ub.from_numpyro(model)))["y"] - MU[:, None])


def test_stan_continues_a_random_walk_and_truncates_at_a_declared_bound(tmp_path):
    text = """
    data { int J; }
    parameters { real<lower=0> tau; vector[J] theta; array[2] real<lower=0> s; }
    transformed parameters { vector[J] level = theta; real last = s[2]; }
    model {
      theta[1] ~ cauchy(0, 1);
      for (j in 2:J) theta[j] ~ normal(theta[j - 1], tau);
      s ~ student_t(4, 1, tau);
    }"""
    found = flat(ub.predict(container(tau=TAU, theta=THETA, s=TAU[:, None]), stan(tmp_path, text, J=6)))
    law = stats.t(4, 1, TAU)
    assert_standard_normal(
        np.diff(found["level"][:, 2:]) / TAU[:, None], stats.norm.isf(law.sf(found["last"]) / law.sf(0))
    )


@pytest.mark.parametrize(
    "prior",
    [
        "theta ~ multi_normal(rep_vector(mu, J), identity_matrix(J));",
        "theta ~ normal(mu, tau); sum(theta) ~ normal(0, 0.01);",
        "theta ~ normal(mu, tau); theta ~ normal(0, 1);",
        "theta[:3] ~ normal(mu, tau);",
        "theta[J] ~ normal(0, 1); theta[:(J - 1)] ~ normal(theta[2:], tau);",
        'theta ~ normal(mu, tau); if (theta[J] < 0) reject("negative");',
    ],
)
def test_stan_refuses_new_entries_that_it_cannot_draw_exactly(prior, tmp_path):
    model = stan(tmp_path, STAN.replace("theta ~ normal(mu, tau);", prior), J=4, N=1, group=[1], y=[0])
    with pytest.raises(InputError, match="has new entries"):
        ub.predict(container(mu=MU, tau=TAU, theta=THETA), model)


def test_growth_along_a_dependent_axis_is_refused():
    def tied(law, penalised=False):
        theta = numpyro.sample("theta", law())
        if penalised:
            numpyro.factor("centred", -(theta.sum() ** 2))

    models = [
        ub.from_numpyro(tied, lambda: dist.ZeroSumNormal(1.0, (4,))),
        ub.from_numpyro(tied, lambda: dist.MultivariateNormal(0, jnp.eye(4))),
        ub.from_numpyro(tied, lambda: dist.Normal().expand([4]).mask(False)),
        ub.from_numpyro(tied, lambda: dist.Normal().expand([4]), True),
    ]
    for build in (
        lambda: pm.ZeroSumNormal("theta", shape=4),
        lambda: pm.Normal("theta", transform=pm.distributions.transforms.ordered, shape=4, initval=range(4)),
        lambda: pm.Potential("centred", -(pm.Normal("theta", shape=4).sum() ** 2)),
    ):
        with pm.Model():
            build()
            models.append(ub.from_pymc())
    for model in models:
        with pytest.raises(InputError, match='"theta" has new entries'):
            ub.predict(container(theta=THETA), model)


def test_new_rows_of_a_multivariate_prior_are_drawn_whole():
    def slopes():
        with numpyro.plate("group", 2):
            theta = numpyro.sample("theta", dist.MultivariateNormal(0, scale_tril=jnp.tri(3)))
        numpyro.deterministic("effect", theta)

    effect = flat(ub.predict(container(theta=THETA[:, None]), ub.from_numpyro(slopes)))["effect"]
    assert np.array_equal(effect[:, 0], THETA)
    assert_standard_normal(np.diff(effect[:, 1], prepend=0))


def test_an_unnamed_axis_is_not_matched_by_position_when_its_groups_have_moved():
    def non_centred():
        numpyro.deterministic("theta", 2 * numpyro.sample("z", dist.Normal().expand([3])))

    draws = container({"group": ["a", "b", "c"]}, theta=THETA)
    draws["posterior/z"] = xarray.DataArray(THETA.reshape(2, -1, 3) / 2, dims=["chain", "draw", "z_dim_0"])
    model = ub.from_numpyro(non_centred).with_labels({"group": ["c", "b", "a"]}, {"theta": ["group"]})
    with pytest.raises(InputError, match="Label its axes"):
        ub.predict(draws, model)


def test_draws_of_another_model_are_refused_or_pointed_out(tmp_path, capsys):
    draws = container(mu=MU, theta=THETA)
    with pytest.raises(InputError, match='no "tau"'):
        ub.predict(draws, on_groups("stan", tmp_path, 3))
    ub.predict(draws, on_groups("numpyro", tmp_path, 3))
    assert 'no "tau"' in capsys.readouterr().err
    with pytest.raises(InputError, match="no posterior"):
        ub.predict({"mu": MU}, on_groups("numpyro", tmp_path, 3))


def test_the_manuals_example_runs(capsys):
    y = run_examples("docs/predictions.md", capsys)["y"]
    assert y.shape == (4, 1000, 2) and y[..., 1].std() > y[..., 0].std()  # a new store is less certain
