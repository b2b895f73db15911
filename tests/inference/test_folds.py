"""`ub.cross_validate` and `setup_from`, against closed forms."""

import dataclasses

import arviz
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import ububu_dist as ub
from benchmarks.many.regressions import FRONT_ENDS, Rows
from tests.support import assert_within
from ububu_dist.base.layout import Block
from ububu_dist.inference import policy
from ububu_dist.inference.folds import scoring
from ububu_dist.inference.folds.assignment import assign_folds

ROWS = Rows.drawn(24, 0, 3)
OUTLIERS = ROWS._replace(y=ROWS.y + 25 * (np.arange(24) == 5) - 9 * (np.arange(24) == 11))


def validated(rows, front_end, folds, **options):
    weights = "w" if front_end == "stan" else None
    return ub.cross_validate(
        rows.model(front_end, weighted=True), folds, weights=weights, inline=True, **options
    )


def assert_right(found, expected):
    assert found.warnings == ()
    assert_within(4.5, found.pointwise, expected, found.pointwise_mcse)
    assert_within(4, found.elpd, expected.sum(), found.mcse)
    assert found.mcse < 0.3


@pytest.mark.parametrize("front_end", FRONT_ENDS)
def test_random_folds_match_the_closed_form(front_end):
    labels = np.empty(24, int)
    for label, held in enumerate(assign_folds(3, (Block("y", (24,)),), 0).values()):
        labels[held] = label
    found = validated(ROWS, front_end, 3)
    assert_right(found, ROWS.log_predictive(labels))
    assert (np.bincount(labels).tolist(), found.folds) == ([8, 8, 8], 3)


@pytest.mark.parametrize("front_end", FRONT_ENDS)
def test_loo_refits_the_outliers_and_matches_the_closed_form(front_end):
    found = validated(OUTLIERS, front_end, "loo")
    assert_right(found, OUTLIERS.log_predictive(np.arange(24)))
    assert 3 < found.fits < 12


def test_an_outlier_in_a_fold_is_right_though_few_draws_give_it_any_density(monkeypatch):
    labels = np.arange(24) % 2
    expected = OUTLIERS.log_predictive(labels)
    assert_right(validated(OUTLIERS, "numpyro", labels), expected)
    monkeypatch.setattr("ububu_dist.inference.folds.validation._MOST_BRIDGED", 0)
    plain = validated(OUTLIERS, "numpyro", labels)
    assert ([each.code for each in plain.warnings], plain.pointwise[5] < expected[5] - 3) == (
        ["few-effective-draws"],
        True,
    )


GROUP = np.arange(20) % 4
GROUPED = np.random.default_rng(3).normal(np.array([-2, 0, 1, 3])[GROUP], 0.5)


def grouped(front_end, folder):
    """mu ~ Normal(0, 3), each group's effect ~ Normal(mu, 2), and each y ~ Normal(its effect, 0.5)."""
    if front_end == "stan":
        (path := folder / "grouped.stan").write_text(
            """data { array[20] int g; vector[20] y; vector[20] w; } parameters { real mu; vector[4] a; }
            model { mu ~ normal(0, 3); a ~ normal(mu, 2);
              for (n in 1:20) target += w[n] * normal_lupdf(y[n] | a[g[n]], 0.5); }
            generated quantities { vector[20] log_lik;
              for (n in 1:20) log_lik[n] = normal_lpdf(y[n] | a[g[n]], 0.5); }"""
        )
        return ub.from_stan(path, {"g": GROUP + 1, "y": GROUPED, "w": np.ones(20)})
    if front_end == "pymc":
        import pymc as pm

        with pm.Model() as model:
            pm.Normal("y", pm.Normal("a", pm.Normal("mu", 0, 3), 2, shape=4)[GROUP], 0.5, observed=GROUPED)
        return ub.from_pymc(model)

    def model(y):
        effects = numpyro.sample("a", dist.Normal(numpyro.sample("mu", dist.Normal(0, 3)), 2).expand([4]))
        numpyro.sample("y", dist.Normal(effects[GROUP], 0.5), obs=y)

    return ub.from_numpyro(model, GROUPED)


@pytest.mark.parametrize("front_end", FRONT_ENDS)
def test_a_held_out_group_follows_its_prior(front_end, tmp_path):
    covariance, expected = 9 + 4 * (GROUP[:, None] == GROUP) + np.eye(20) / 4, np.empty(20)
    for at in range(20):
        kept = GROUP[at] != GROUP
        slopes = np.linalg.solve(covariance[np.ix_(kept, kept)], covariance[kept, at])
        sd = np.sqrt(covariance[at, at] - slopes @ covariance[kept, at])
        expected[at] = stats.norm.logpdf(GROUPED[at], slopes @ GROUPED[kept], sd)
    labels, weights = np.array(list("abcd"))[GROUP], "w" if front_end == "stan" else None
    found = ub.cross_validate(grouped(front_end, tmp_path), labels, weights=weights, inline=True)
    assert found.warnings == ()
    assert_within(4.5, found.pointwise, expected, found.pointwise_mcse)
    assert_within(4, found.elpd, expected.sum(), found.mcse)


@pytest.mark.filterwarnings("ignore")
def test_arviz_compares_the_records_and_a_stored_validation_is_not_run_again(tmp_path, monkeypatch):
    sloped, flat = (
        validated(ROWS, "numpyro", 2, out=tmp_path),
        validated(ROWS._replace(x=ROWS.x[:, :1]), "numpyro", 2),
    )
    table = arviz.compare({"flat": flat.to_arviz(), "sloped": sloped.to_arviz()})
    assert list(table.index) == ["sloped", "flat"]
    assert table["se"]["flat"] == pytest.approx(flat.se, abs=0.5)
    assert f"{flat.elpd:.2f}" in str(flat.to_arviz())
    monkeypatch.setattr(scoring, "explore_and_draw", None)
    assert validated(ROWS, "numpyro", 2, out=tmp_path).to_dict() == sloped.to_dict()


def test_a_changed_observation_is_scored_again_in_the_fold_that_leaves_it_out(tmp_path):
    labels, moved = np.arange(24) % 2, ROWS._replace(y=ROWS.y + (np.arange(24) == 0))
    validated(ROWS, "pymc", labels, out=tmp_path)
    assert_right(validated(moved, "pymc", labels, out=tmp_path), moved.log_predictive(labels))


def test_a_stan_program_without_weights_gets_importance_sampling_alone():
    model = OUTLIERS.model("stan", weighted=True)
    assert [each.code for each in ub.cross_validate(model, "loo", inline=True).warnings] == ["pareto-k"]
    with pytest.raises(ub.InputError, match="needs weights"):
        ub.cross_validate(model, 3)


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        (1, "Give 2 to 24"),
        (25, "Give 2 to 24"),
        (2.5, "cannot be"),
        ("kfold", "cannot be"),
        ([0, 1], "has 2 labels"),
        ([7] * 24, "only one label"),
        ([0, None, 1] * 8, "no label at position 1"),
    ],
)
def test_folds_that_do_not_fit_are_refused(folds, message):
    with pytest.raises(ub.InputError, match=message):
        ub.cross_validate(ROWS.model("numpyro"), folds)


def test_a_model_whose_density_was_replaced_is_refused():
    model = ROWS.model("numpyro")
    tempered = dataclasses.replace(model, logdensity=lambda params, data: model.logdensity(params, data) / 2)
    with pytest.raises(ub.InputError, match="another model"):
        ub.cross_validate(tempered, 2)


def schools(scale, y=(28, 8, -3, 7, -1, 1, 18, 12)):
    """Eight schools, centred. Returns the model, and the posterior mean of tau by quadrature."""
    y, sd = np.array(y, float), np.array([15, 10, 16, 11, 9, 11, 10, 18.0])

    def model(y):
        tau, mu = numpyro.sample("tau", dist.HalfNormal(scale)), numpyro.sample("mu", dist.Normal(0, 5))
        numpyro.sample("y", dist.Normal(numpyro.sample("theta", dist.Normal(mu, tau).expand([8])), sd), obs=y)

    grid = (np.arange(2000) + 0.5) / 20
    mass = [stats.multivariate_normal.pdf(y, cov=25 + np.diag(sd**2 + tau**2)) for tau in grid]
    return ub.from_numpyro(model, y), np.average(grid, weights=mass * stats.norm.pdf(grid, scale=scale))


def test_a_stored_map_serves_a_changed_prior_and_data_without_being_fitted_again(tmp_path, monkeypatch):
    assert ub.estimate(schools(5.0)[0], tmp_path, inline=True).settings["precondition"] == "transport"
    fitted, fit = [], policy._fit
    monkeypatch.setattr(policy, "_fit", lambda option, *rest: (fitted.append(option), fit(option, *rest))[1])
    model, tau = schools(7.0, (25, 9, -6, 7, 0, 1, 20, 9))
    result = ub.estimate(model, setup_from=tmp_path, inline=True)
    assert (fitted, result.settings["precondition"], result.warnings) == ([], "transport", ())
    assert_within(4, result.mean["tau"], tau, result.mcse["tau"])
    draws = ub.sample(model, setup_from=tmp_path).posterior["tau"]
    assert_within(4, float(draws.mean()), tau, float(draws.std()) / 400**0.5)
    assert fitted == []
    with pytest.raises(ub.InputError, match="setup_from needs a run with the same parameters"):
        ub.estimate(ROWS.model("numpyro"), setup_from=tmp_path)


def test_a_stored_map_that_does_not_serve_is_replaced(tmp_path):
    ub.estimate(ROWS.model("numpyro"), tmp_path, precondition="dense", inline=True)
    x = np.random.default_rng(1).normal(size=(500, 1)) + 0.01 * Rows.drawn(500, 0, 4).x[:, 1:]
    other = Rows(100 * x, 3000 + x[:, 0])
    result = ub.estimate(other.model("numpyro"), setup_from=tmp_path, inline=True)
    assert (np.abs(other.errors(result)).max() < 4.5, result.warnings) == (True, ())
    with pytest.raises(ub.InputError, match=r"setup_from: .* holds no run"):
        ub.evidence(other.model("numpyro"), setup_from=tmp_path / "absent")
