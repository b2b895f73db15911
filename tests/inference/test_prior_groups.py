"""Labels, energies, and ArviZ's groups for the prior."""

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytest
import xarray
from arviz_stats import psense_summary
from scipy import stats

import ububu_dist as ub
from tests.support import assert_within
from ububu_dist.base.layout import flat_names
from ububu_dist.cli.sample import command
from ububu_dist.data.matches import Matches
from ububu_dist.density.build import checked_density
from ububu_dist.errors import InputError
from ububu_dist.frontends.builtin.design import Design
from ububu_dist.frontends.builtin.linear import linear_model
from ububu_dist.frontends.builtin.soccer import soccer_model
from ububu_dist.job.options import Estimator

Y, ARMS = np.array([9.0, -7.0]), ["old", "new"]
STAN = """
data { vector[2] y; }
parameters { vector[2] beta; real<lower=0> sigma; }
model { beta ~ normal(0, 2); sigma ~ exponential(0.5); y ~ normal(beta, sigma); }
generated quantities { array[2] real y_rep = normal_rng(beta, sigma); vector[2] log_lik;
  for (n in 1:2) log_lik[n] = normal_lpdf(y[n] | beta[n], sigma); }
"""


def arms(y):
    sigma = numpyro.sample("sigma", dist.Exponential(0.5))
    with numpyro.plate("arm", 2):
        numpyro.sample("y", dist.Normal(numpyro.sample("beta", dist.Normal(0, 2)), sigma), obs=y)


def stan(tmp_path, text=STAN):
    (path := tmp_path / "model.stan").write_text(text)
    return ub.from_stan(path, {"y": Y})


def model_in(front_end, tmp_path):
    if front_end == "pymc":
        with pm.Model():
            pm.Normal("y", pm.Normal("beta", 0, 2, shape=2), pm.Exponential("sigma", 0.5), observed=Y)
            return ub.from_pymc()
    if front_end == "builtin":
        return linear_model(Design(np.eye(2), Y, ["a", "b"]), 4.0, 2.0)
    return stan(tmp_path) if front_end == "stan" else ub.from_numpyro(arms, Y)


def assert_mean(values, exact):
    assert_within(
        4, values.mean(("chain", "draw")).values, exact, az.mcse(xarray.Dataset({"v": values}))["v"].values
    )


def as_tree(fit):
    return fit.to_datatree() if hasattr(fit, "to_datatree") else fit


@pytest.mark.parametrize("front_end", ["numpyro", "pymc", "stan", "builtin"])
def test_the_priors_groups_match_their_closed_forms(front_end, tmp_path):
    model = model_in(front_end, tmp_path).with_labels({"arm": ARMS}, {"beta": ["arm"], "y": ["arm"]})
    fit = ub.sample(model, 500, log_likelihood=True, log_prior=True, prior_predictive=True, inline=True)
    beta, sigma = fit.posterior["beta"], fit.posterior["sigma"]
    own = fit.log_prior["beta"].values.reshape(4, 500, -1).sum(axis=-1)
    np.testing.assert_allclose(own, stats.norm.logpdf(beta, 0, 2).sum(axis=-1))
    np.testing.assert_allclose(fit.log_prior["sigma"], stats.expon.logpdf(sigma, scale=2))
    prior, y = fit.prior, fit.prior_predictive["y"]
    for values, exact in ((prior["beta"], 0), (prior["beta"] ** 2, 4), (prior["sigma"], 2)):
        assert_mean(values, exact)
    assert_mean(((y - prior["beta"]) / prior["sigma"]) ** 2, 1)
    for each in (beta, y, fit.observed_data["y"], *fit.log_likelihood.data_vars.values()):
        assert list(each["arm"].values) == ARMS
    assert psense_summary(as_tree(fit)).loc["sigma", "prior"] > 0.05  # the data conflict with the priors


def test_the_priors_groups_leave_the_draws_as_they_were_and_stans_lprior_is_used(tmp_path):
    model = stan(tmp_path, STAN.replace("vector[2] log_lik;", "vector[2] log_lik; real lprior = -sigma;"))
    plain, more = (ub.sample(model, 100, log_prior=each, prior_predictive=each) for each in (False, True))
    assert plain.posterior.equals(more.posterior)
    assert list(more.log_prior.data_vars) == ["lprior"]
    np.testing.assert_allclose(more.log_prior["lprior"], -more.posterior["sigma"])


def test_an_ordered_prior_is_drawn_in_order():
    with pm.Model():
        cuts = pm.Normal("cuts", transform=pm.distributions.transforms.ordered, shape=2, initval=[-1, 1])
        pm.Normal("y", cuts, observed=Y)
        fit = ub.sample(ub.from_pymc(), 500, prior_predictive=True, inline=True)
    assert_mean(fit.prior["cuts"], np.array([-1, 1]) / np.sqrt(np.pi))


def test_a_missing_prior_is_refused(tmp_path):
    def flat(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal().mask(False))), obs=y)

    with pytest.raises(InputError, match='"beta" has no prior'):
        ub.sample(stan(tmp_path, STAN.replace("beta ~ normal(0, 2);", "")), prior_predictive=True)
    with pytest.raises(InputError, match="proper prior"):
        ub.sample(ub.from_numpyro(flat, Y), prior_predictive=True, inline=True)
    with pytest.raises(InputError, match="only a density"):
        ub.sample(ub.Model(lambda x: -(x**2), 0.0), log_prior=True, inline=True)


def test_the_energy_is_the_potential_plus_a_kinetic_energy(tmp_path):
    (path := tmp_path / "normal.stan").write_text("parameters { vector[10] x; } model { x ~ normal(0, 3); }")
    fit = ub.sample(ub.from_stan(path))
    kinetic = fit.sample_stats["energy"] + fit.sample_stats["lp"]
    assert_mean(kinetic, 5)  # half a chi-square with 10 degrees of freedom
    assert_mean((kinetic - 5) ** 2, 5)
    found = az.bfmi(fit)
    assert np.all(np.asarray(found if isinstance(found, np.ndarray) else found["energy"]) > 0.3)


def test_a_plate_names_an_axis_only_once_labels_are_asked_for():
    plain = ub.from_numpyro(arms, Y)
    labelled = plain.with_labels({"arm": ARMS})
    assert not plain.dims and labelled.dims == {"beta": ("arm",), "y": ("arm",)}
    assert flat_names(checked_density(labelled, {}, Estimator()).layout) == [
        "beta[old]",
        "beta[new]",
        "sigma",
    ]


@pytest.mark.parametrize(
    ("coords", "dims", "message"),
    [
        ({"arm": ["a"]}, None, "one label for each"),
        ({"arms": ARMS}, None, "no axis of any variable"),
        (None, {"betta": ["arm"]}, "does not have"),
        (None, {"sigma": ["arm"]}, "its shape is"),
        (ARMS, None, "two dicts"),
    ],
)
def test_labels_that_do_not_fit_are_refused(coords, dims, message):
    with pytest.raises(InputError, match=message):
        ub.from_numpyro(arms, Y).with_labels(coords, dims)


def test_the_soccer_models_prior_is_its_random_walk():
    game = np.arange(12)
    model = soccer_model(
        Matches(("a", "b", "c"), 4, game % 3, (game + 1) % 3, game // 3, game % 3, game % 2, ()), 0.1, 1.0
    )
    steps = np.diff(np.eye(4), axis=0)
    covariance = np.linalg.inv(np.eye(4) + steps.T @ steps / 0.1)
    draws, _ = model.workflow.prior_draws(1000, 0)
    exact = stats.multivariate_normal.logpdf(draws["attack"], cov=covariance)
    np.testing.assert_allclose(model.workflow.log_priors(draws)[0]["attack"].values, exact)
    white = draws["attack"].reshape(-1, 4) @ np.linalg.cholesky(np.linalg.inv(covariance))
    assert_within(4, np.cov(white.T), np.eye(4), np.sqrt((1 + np.eye(4)) / len(white)))


def test_the_command_writes_the_priors_groups(tmp_path):
    (tmp_path / "model.stan").write_text(STAN)
    (tmp_path / "data.json").write_text('{"y": [9, -7]}')
    (job := tmp_path / "job.toml").write_text(
        '[model]\nkind = "stan"\nprogram = "model.stan"\ndata = "data.json"\n'
    )
    command(job, str(tmp_path / "run"), 100, log_prior=True, prior_predictive=True, inline=True)
    for group, name in {"log_prior": "sigma", "prior": "sigma", "prior_predictive": "y"}.items():
        with xarray.open_dataset(tmp_path / "run" / "posterior.nc", group=group, engine="h5netcdf") as found:
            assert found[name].shape[:2] == (4, 100)
