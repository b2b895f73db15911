"""The groups beside the posterior, which ArviZ's checks and comparisons read."""

import dataclasses
import json

import arviz as az
import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ububu_dist as ub
from benchmarks.known_evidence import FRONT_ENDS, regression
from tests.support import assert_within
from ububu_dist.cli import main
from ububu_dist.density.traced.target import Target
from ububu_dist.density.workflow import Wanted
from ububu_dist.frontends.catalog import build_model
from ububu_dist.inference.sample import completion
from ububu_dist.job.file import load_job

matplotlib.use("agg")
BOTH = {"log_likelihood": True, "predictive": True, "inline": True}
KNOWN = regression(30, 3)
X, Y = KNOWN.data["x"], KNOWN.data["y"]


def log_marginal(rows):
    return stats.multivariate_t(shape=2 / 3 * (np.eye(len(rows)) + X[rows] @ X[rows].T), df=6).logpdf(Y[rows])


def check_and_compare(idata):
    """Gives the elpd."""
    getattr(az, "plot_ppc_dist", getattr(az, "plot_ppc", None))(idata.isel(draw=slice(25)))
    matplotlib.pyplot.close("all")
    assert len(az.compare({"one": idata, "other": idata.copy()})) == 2
    found = az.loo(idata)
    return found.elpd if hasattr(found, "elpd") else found.elpd_loo


@pytest.mark.parametrize("front_end", FRONT_ENDS)
def test_elpd_is_the_exact_leave_one_out_value_and_predictions_have_their_law(front_end):
    # One row has a Pareto k near 0.7, so even 4,000 independent draws leave the elpd with an sd of 0.08.
    idata = ub.sample(KNOWN.model(front_end), draws=8000, **BOTH)
    exact = sum(KNOWN.log_evidence - log_marginal(np.delete(np.arange(30), row)) for row in range(30))
    assert check_and_compare(idata) == pytest.approx(exact, abs=0.2)
    np.testing.assert_array_equal(idata.observed_data["y"], Y)
    if front_end != "pymc":  # where x is no pm.Data
        assert list(idata.constant_data.data_vars) == ["x"]
    noise = idata.posterior_predictive["y"].values - idata.posterior["beta"].values @ X.T
    noise /= np.sqrt(idata.posterior["variance"].values[..., None])
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-4
    assert_within(4, np.mean(noise[:, 1:] * noise[:, :-1]), 0, noise.size**-0.5)


def test_every_generated_quantity_is_drawn_from_a_seeded_stream(tmp_path):
    (path := tmp_path / "m.stan").write_text("""
        data { array[3] int counts; real unused; }
        transformed data { vector[3] logs = log(to_vector(counts)); }
        parameters { real a; } model { logs ~ normal(a, 1); }
        generated quantities { int draw = poisson_rng(3); real twice = 2 * a; vector[3] again, terms;
          for (n in 1:3) { again[n] = normal_rng(a, 1); terms[n] = normal_lpdf(logs[n] | a, 1); } }""")
    model = ub.from_stan(path, {"counts": [1, 2, 4], "unused": 0.5})
    options = {"draws": 50, "out": tmp_path / "run", "inline": True}
    plain, named, other = (
        ub.sample(model, **options),
        ub.sample(model, log_likelihood="terms", predictive=["again"], **options),
        ub.sample(model, seed=5, **options),
    )
    assert list(plain.posterior.data_vars) == ["a", "draw_", "twice", "again", "terms"]
    assert (plain.posterior["draw_"].dtype.kind, list(named.posterior.data_vars)) == (
        "i",
        ["a", "draw_", "twice"],
    )
    np.testing.assert_array_equal(plain.posterior["twice"], 2 * plain.posterior["a"])
    np.testing.assert_allclose(plain.observed_data["logs"], np.log([1, 2, 4]))
    for name in ("logs", "again"):
        np.testing.assert_array_equal(named.posterior_predictive[name], plain.posterior["again"])
    assert not np.array_equal(other.posterior["draw_"], plain.posterior["draw_"])
    with pytest.raises(ub.InputError, match='needs a generated quantity "log_lik"'):
        ub.sample(model, **BOTH)


def test_pymcs_own_predictions_keep_to_the_posterior_and_any_coords_fit(tmp_path):
    import pymc as pm

    days, group = pd.date_range("2024-01-01", periods=3, tz="Europe/Paris"), np.repeat([0, 1, 2], 20)
    y = 3.0 * (group - 1)
    with pm.Model(coords={"day": days}) as model:
        a = pm.Normal("a", pm.Normal("b") * pm.Data("level", np.ones(3), dims="day"), 5, dims="day")
        pm.Deterministic("change", a[1:] - a[:-1], dims="day")
        pm.Normal("y", a[pm.Data("group", group)], 0.5, observed=y)
        posterior = ub.from_pymc()
        pm.set_data({"group": group[::-1]})
        idata = ub.sample(posterior, 100, predictive=True, inline=True)
        np.testing.assert_array_equal(model["group"].get_value(), group[::-1])
        pm.set_data({"group": group})
        theirs = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=0)
    for each in (idata, theirs):
        np.testing.assert_allclose(each.posterior_predictive["y"].mean(("chain", "draw")), y, atol=0.15)
    assert (idata.posterior["a"].dims[2], idata.posterior["change"].shape[2]) == ("day", 2)
    assert list(idata.posterior.indexes["day"]) == list(days)


def test_a_bambi_model_has_its_groups_though_it_reports_other_quantities():
    import bambi

    table = pd.DataFrame({"y": Y, "x": X[:, 0] + 3, "g": np.resize(list("abc"), 30)})
    idata = ub.sample(ub.from_pymc(bambi.Model("y ~ x", table)), 200, **BOTH)
    at = idata.posterior.isel(chain=1, draw=7)
    law = stats.norm(float(at["Intercept"]) + float(at["x"]) * table.x, float(at["sigma"]))
    np.testing.assert_allclose(idata.log_likelihood["y"][1, 7], law.logpdf(Y))
    assert np.isfinite(check_and_compare(idata))


def test_numpyros_sites_take_their_datas_shape_without_masked_entries_or_factors():
    import numpyro
    import numpyro.distributions as dist

    def model(y, scale):
        mean = numpyro.sample("mean", dist.Normal())
        numpyro.factor("penalty", -(mean**2))
        with numpyro.handlers.mask(mask=np.array([True, False, True])):
            numpyro.sample("y", dist.Normal(mean, scale), obs=y)

    workflow = ub.from_numpyro(model, np.array([1.0, 0, 3]), 2.0).workflow
    groups, _ = workflow.groups({"mean": np.zeros(5)}, Wanted(True, True), 0)
    assert (list(groups.log_likelihood), list(groups.constant_data)) == (["y"], ["scale"])
    np.testing.assert_allclose(groups.log_likelihood["y"].values[0], stats.norm(0, 2).logpdf([1, 3]))
    assert len(np.unique(groups.posterior_predictive["y"].values)) == 10


LAWS = {
    '"linear"': lambda eta, at: stats.norm(eta + 0, np.exp(at["log_sigma"])).logpdf,
    '"logistic"': lambda eta, _: stats.bernoulli(special.expit(eta)).logpmf,
    '"poisson"': lambda eta, _: stats.poisson(np.logaddexp(0, eta)).logpmf,
    '"poisson"\nlink = "log"': lambda eta, _: stats.poisson(np.exp(eta)).logpmf,
    '"multinomial"': lambda eta, _: lambda y: special.log_softmax(eta, axis=0)[y, np.arange(30)],
}


def table_job(folder, kind):
    y = Y if "linear" in kind else np.digitize(Y, [0] if "logistic" in kind else [-1, 0, 1])
    pd.DataFrame({"x": X[:, 0], "out": y}).to_csv(folder / "data.csv", index=False)
    text = f'[model]\nkind = {kind}\ndata = "data.csv"\nresponse = "out"\nprior_variance = 2.0\n'
    (folder / "job.toml").write_text(text + "sigma_scale = 3.0\n" * ("linear" in kind))
    return folder / "job.toml", y


@pytest.mark.parametrize("kind", LAWS)
def test_a_built_in_regression_has_its_terms_its_predictions_and_its_constant(tmp_path, kind):
    job, y = table_job(tmp_path, kind)
    target = Target(build_model(load_job(job).model))
    at = target.params(x := np.linspace(-0.5, 0.8, target.dimension))
    law = LAWS[kind](at["beta"] @ np.stack([X[:, 0], np.ones(30)]), at)
    groups, _ = target.workflow.groups(target.params(np.tile(x, (2000, 1))), Wanted(True, True), 0)
    np.testing.assert_allclose(groups.log_likelihood["out"].values[0], law(y))
    prior = stats.norm(0, np.sqrt(2)).logpdf(at["beta"]).sum()
    if "linear" in kind:
        prior += stats.expon(0, 3).logpdf(np.exp(at["log_sigma"])) + at["log_sigma"]
    assert target.workflow.log_constant(at).value - target.evaluate(x)[0] == pytest.approx(
        prior + law(y).sum()
    )
    drawn = groups.posterior_predictive["out"].values
    if "linear" in kind:
        assert_within(4, law(drawn).mean(), law(drawn).max() - 0.5, np.sqrt(0.5 / drawn.size))
    else:
        chance = np.exp(law(y))
        assert_within(4.5, (drawn == y).mean(axis=0), chance, np.sqrt(chance * (1 - chance) / 2000))


def test_the_command_writes_the_groups(tmp_path, capsys):
    job, _ = table_job(tmp_path, '"logistic"')
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "sample",
                str(job),
                "--out",
                str(tmp_path / "run"),
                "--inline",
                "--json",
                "--draws",
                "200",
                "--log-likelihood",
                "--predictive-name",
                "out",
            ]
        )
    idata = az.from_netcdf(json.loads(capsys.readouterr().out)["file"])
    assert -30 < check_and_compare(idata) < -10
    assert idata.constant_data["design"].sel(column="intercept").sum() == 30


def test_what_cannot_be_had_or_held_is_refused_before_any_sampling(monkeypatch):
    monkeypatch.setattr("ububu_dist.inference.planning.explore", None)
    model = KNOWN.model("stan")
    with pytest.raises(ub.InputError, match="1,200,000,000 of them in log_likelihood"):
        ub.sample(model, 10**6, 40, log_likelihood=True, inline=True)
    trial = completion.try_groups(Target(model), Wanted(), 10**7)
    assert (len(trial.groups.posterior), "no room" in trial.notices[0].message) == (1, True)
    with pytest.raises(ub.InputError, match="has only a density"):
        ub.sample(ub.Model(lambda x: -(x**2), 0.0), **BOTH)
    with pytest.raises(ub.InputError, match="Give True, a name"):
        ub.sample(model, predictive=3, inline=True)
    with pytest.raises(ub.InputError, match='"z", which is not observed'):
        ub.sample(KNOWN.model("numpyro"), predictive="z", inline=True)
    clashing = dataclasses.replace(model, dims={"beta": ["k"]}, coords={"k": 3})
    with pytest.raises(ub.InputError, match="ArviZ cannot hold"):
        ub.sample(clashing, inline=True)
