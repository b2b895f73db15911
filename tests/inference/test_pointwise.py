"""The pointwise likelihoods add up to the model's likelihood, or the draws say what they leave out."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import cond, scan
from scipy import stats

import ububu_dist as ub
from tests.support import assert_within
from ububu_dist.density.workflow import Wanted

Y = np.array([1.0, 2, 30])


def groups_of(model, draws, *wanted):
    groups, notices = model.workflow.groups(
        {name: np.array(each) for name, each in draws.items()}, Wanted(*wanted), 0
    )
    return groups, {notice.code: notice.message for notice in notices}


@pytest.mark.parametrize("how", ["obs", "condition", "cond"])
def test_predictions_inside_control_flow_have_not_seen_the_data(how):
    def model(y):
        drift = numpyro.sample("drift", dist.Normal())

        def step(last, seen):
            def observe(mean):
                return numpyro.sample("y", dist.Normal(mean), obs=None if how == "condition" else seen)

            value = (
                cond(drift < 9, observe, observe, last + drift) if how == "cond" else observe(last + drift)
            )
            return value, value

        with numpyro.handlers.condition(data={"y": jnp.asarray(y)} if how == "condition" else {}):
            scan(step, 0.0, y)

    groups, _ = groups_of(ub.from_numpyro(model, Y), {"drift": np.zeros(2000)}, True, True)
    drawn = groups.posterior_predictive["y"].values
    assert_within(4, drawn.mean(axis=0), 0, np.sqrt([1, 2, 3]) / 2000**0.5)
    np.testing.assert_allclose(drawn.var(axis=0), [1, 2, 3], rtol=0.15)
    np.testing.assert_allclose(groups.log_likelihood["y"].values[0], stats.norm.logpdf(np.diff(Y, prepend=0)))


@pytest.mark.parametrize("family", [dist.Multinomial, dist.DirichletMultinomial])
def test_a_multinomial_with_a_count_for_each_row_is_predicted(family):
    def model(y):
        p = numpyro.sample("p", dist.Dirichlet(np.ones(3)))
        numpyro.sample(
            "y", family(y.sum(axis=1), p) if family is dist.Multinomial else family(p, y.sum(axis=1)), obs=y
        )

    groups, _ = groups_of(
        ub.from_numpyro(model, np.array([[1, 2, 0], [9, 4, 7]])), {"p": np.zeros((500, 2))}, False, True
    )
    drawn = groups.posterior_predictive["y"].values
    assert (drawn.sum(axis=2) == [3, 20]).all()
    assert_within(4, drawn[:, 1].mean(axis=0), 20 / 3, drawn[:, 1].std(axis=0) / 500**0.5)


def test_numpyros_gaps_are_nan_and_its_weights_and_factors_are_named():
    def model(y):
        mu = numpyro.sample("mu", dist.Normal())
        numpyro.sample(
            "y", dist.Normal(mu).expand(y.shape).mask(~jnp.isnan(y)).to_event(1), obs=jnp.nan_to_num(y)
        )
        numpyro.factor("censored", -mu)
        with numpyro.handlers.scale(scale=Y):
            numpyro.sample("u", dist.Normal(mu), obs=Y)

    y = np.array([[1, np.nan], [2, 3]])
    groups, said = groups_of(posterior := ub.from_numpyro(model, y), {"mu": [0.5]}, ("y",), True)
    np.testing.assert_array_equal(groups.observed_data["y"].values, y)
    np.testing.assert_array_equal(np.isnan(groups.posterior_predictive["y"].values[0]), np.isnan(y))
    np.testing.assert_allclose(
        groups.log_likelihood["y"].values[0], np.nansum(stats.norm(0.5).logpdf(y), axis=1)
    )
    assert ['factor "censored"' in each for each in said.values()] == [True, True]
    assert (
        'weights the terms of "u"'
        in groups_of(posterior, {"mu": [0.5]}, ("u", "censored"))[1]["partial-likelihood"]
    )
    assert groups_of(posterior, {"mu": [0.5]}, ("y", "censored"))[1] == {}


def test_pymcs_terms_are_each_rows_own_and_a_potential_is_named_or_warned_of():
    import pymc as pm

    with pm.Model():
        mu = pm.Normal("mu", initval=0.3)
        pm.Normal("y", mu, observed=Y)
        pm.Normal("part", mu, observed=Y, total_size=30)
        pm.Poisson(
            "k", 4e6 * pm.math.exp(mu - 0.5), observed=pm.Data("counts", np.array([4_000_123], np.int32))
        )
        pm.Potential("survivors", -mu * Y)
        model = ub.from_pymc()
    groups, said = groups_of(model, {"mu": [0.5]}, ("y", "k", "survivors"))
    exact = {"y": stats.norm(0.5).logpdf(Y), "k": stats.poisson(4e6).logpmf([4_000_123]), "survivors": -Y / 2}
    for name, each in exact.items():
        np.testing.assert_allclose(groups.log_likelihood[name].values[0], each)
    assert said == {}
    groups, said = groups_of(model, {"mu": [0.5]}, ("part", "survivors"))
    np.testing.assert_allclose(groups.log_likelihood["part"].values[0], exact["y"])
    assert 'weights the terms of "part"' in said["partial-likelihood"]
    said = groups_of(model, {"mu": [0.5]}, ("y",), ("y",))[1]
    assert ['Potential "survivors"' in each for each in said.values()] == [True, True]


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
@pytest.mark.parametrize("freedom", [None, 5])
def test_a_multivariate_row_with_gaps_has_the_density_of_its_other_entries(freedom):
    import pymc as pm

    scale, y = np.eye(3) + 0.7, np.array([[1, np.nan, 2], [0, 1, -1], [np.nan, np.nan, 3]])
    with pm.Model():
        mu = pm.Normal("mu", shape=3)
        pm.MvStudentT("y", freedom, mu=mu, scale=scale, observed=y) if freedom else pm.MvNormal(
            "y", mu, scale, observed=y
        )
        model = ub.from_pymc()
    groups, _ = groups_of(model, {"mu": [Y / 10], "y_unobserved": [Y]}, True)
    family = (
        (lambda *given: stats.multivariate_t(*given, df=freedom)) if freedom else stats.multivariate_normal
    )
    exact = [
        family(Y[seen] / 10, scale[seen][:, seen]).logpdf(row[seen])
        for row, seen in zip(y, ~np.isnan(y), strict=True)
    ]
    np.testing.assert_allclose(groups.log_likelihood["y_observed"].values[0], exact)


@pytest.mark.parametrize("block", ["transformed parameters", "generated quantities"])
@pytest.mark.parametrize(
    ("likelihood", "partial"),
    [
        ("y ~ normal(a, 1);", False),
        ("target += -0.5 * dot_self(y - a);", False),
        ("y ~ normal(a, 1) T[0, ];", True),
        ("y ~ normal(a, 1); target += normal_lccdf(y[3] | a, 9);", True),
        ("y[1:2] ~ normal(a, 1);", True),
    ],
)
def test_stans_log_lik_is_compared_with_its_model_block(tmp_path, block, likelihood, partial):
    terms = f"{block} {{ vector[3] log_lik; for (n in 1:3) log_lik[n] = normal_lpdf(y[n] | a, 1); }}"
    blocks = [terms, f"model {{ a ~ normal(0, 2); {likelihood} }}"][:: 1 if "parameters" in block else -1]
    (tmp_path / "m.stan").write_text("data { vector[3] y; } parameters { real a; }" + " ".join(blocks))
    groups, said = groups_of(ub.from_stan(tmp_path / "m.stan", {"y": Y}), {"a": [0.5, 1, 2]}, True)
    np.testing.assert_allclose(groups.log_likelihood["log_lik"].values[0], stats.norm(0.5).logpdf(Y))
    assert list(said) == ["partial-likelihood"] * partial


def test_stans_log_lik_may_be_empty_and_is_warned_of_if_it_is_partly_set(tmp_path):
    (
        tmp_path / "m.stan"
    ).write_text("""data { int N; vector[N] y; } parameters { real a; } model { y ~ normal(a, 1); }
        generated quantities { vector[N] log_lik; for (n in 2:N) log_lik[n] = normal_lpdf(y[n] | a, 1); }""")
    for rows, codes in ((0, []), (3, ["partial-likelihood"])):
        model = ub.from_stan(tmp_path / "m.stan", {"N": rows, "y": Y[:rows]})
        assert list(groups_of(model, {"a": [0.5, 1, 2]}, True)[1]) == codes


def test_a_pymc_model_with_an_empty_variable_is_predicted():
    import pymc as pm

    with pm.Model():
        pm.Normal("y", pm.Normal("a") + pm.Normal("b", shape=0).sum(), 1e-6, observed=Y)
        groups, _ = groups_of(ub.from_pymc(), {"a": [4.0], "b": np.zeros((1, 0))}, True, True)
    np.testing.assert_allclose(groups.posterior_predictive["y"].values, [[4, 4, 4]], atol=1e-4)


def test_an_observation_that_is_computed_from_a_latent_site_is_no_datum():
    def model(y):
        numpyro.sample("y", dist.Normal(), obs=jnp.asarray(y).at[1].set(numpyro.sample("gap", dist.Normal())))

    posterior = ub.from_numpyro(model, Y)
    np.testing.assert_array_equal(
        groups_of(posterior, {"gap": [1.0]})[0].observed_data["y"].values, [1, np.nan, 30]
    )
    assert [each.code for each in posterior.workflow.log_constant({"gap": Y / 30}).notices] == [
        "unchecked-term"
    ]
