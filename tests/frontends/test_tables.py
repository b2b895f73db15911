"""Linear regression, links, offsets and exposures, from a job file to a result."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ububu_dist as ub
from tests.quadrature import assert_right, grid_moments
from ububu_dist.density.traced.minibatches import check_svrg
from ububu_dist.density.traced.target import Target
from ububu_dist.frontends.builtin.identification import identification_notes
from ububu_dist.frontends.catalog import build_model
from ububu_dist.job.file import load_job
from ububu_dist.report.terminal import render


@pytest.fixture
def job(tmp_path):
    def written(columns, **keys):
        pd.DataFrame(columns).to_csv(tmp_path / "t.csv", index=False)
        lines = (f"{key} = {value!r}" for key, value in (keys | {"data": "t.csv", "response": "y"}).items())
        (tmp_path / "job.toml").write_text("\n".join(["[model]", *lines]))
        return tmp_path / "job.toml"

    return written


def test_linear_regression_matches_the_closed_form_summed_over_sigma(job):
    random = np.random.default_rng(0)
    x, known = random.normal(5, 2, (2, 25))
    y = 3 - 2 * x + random.normal(size=25)
    keys = {"kind": "linear", "offset": "known", "prior_variance": 4, "sigma_scale": 0.5}
    result = ub.run(
        job({"x": x, "known": known, "y": y + known}, **keys), inline=True, chains=16, quantiles=[]
    )
    design, sigmas = np.column_stack([x, np.ones(25)]), np.linspace(0.3, 3.5, 400)
    logs = [
        stats.multivariate_normal.logpdf(y, cov=4 * design @ design.T + s**2 * np.eye(25)) for s in sigmas
    ]
    weights = np.exp(logs - sigmas / 0.5)
    covariances = np.linalg.inv(design.T @ design / sigmas[:, None, None] ** 2 + np.eye(2) / 4)
    means = np.column_stack([covariances @ design.T @ y / sigmas[:, None] ** 2, sigmas])
    variances = np.pad(np.einsum("sii->si", covariances), ((0, 0), (0, 1)))
    mean = np.average(means, 0, weights)
    sd = np.sqrt(np.average(variances + (means - mean) ** 2, 0, weights))
    assert result.names == ["beta[x]", "beta[intercept]", "sigma"]
    assert_right(result, {"beta": (mean[:2], sd[:2]), "sigma": (mean[2], sd[2])})


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_default_priors_leave_least_squares_alone_in_any_units(job, unit):
    random = np.random.default_rng(0)
    x = random.normal(2000, 5, 200)
    y = unit * (x + random.normal(size=200))
    target = Target(build_model(load_job(job({"x": x, "y": y}, kind="linear")).model))
    check_svrg(target, None)  # the rows and their summary give one density
    fit = stats.linregress(x, y)
    slopes = target.evaluate(np.array([fit.slope, fit.intercept, np.log(unit)]))[1]
    assert np.abs(slopes[:2] * [fit.stderr, fit.intercept_stderr]).max() < 1e-3


def test_a_prior_in_the_wrong_units_draws_a_note(job):
    x, noise = np.random.default_rng(0).normal(size=(2, 50))
    for unit, noted in ((1, False), (1e4, True)):
        path = job({"x": x, "y": unit * (2 * x + noise)}, kind="linear", prior_variance=1)
        assert any('holds "x" far' in note for note in build_model(load_job(path).model).notes) == noted


def test_a_log_link_with_an_exposure_and_an_offset_matches_quadrature_and_is_named(job, tmp_path):
    random = np.random.default_rng(0)
    x, known, years = *random.normal(size=(2, 30)), random.uniform(1, 9, 30)
    y = random.poisson(years * np.exp(0.5 * x - 1 + known))
    keys = {"kind": "poisson", "link": "log", "exposure": "years", "offset": "known"}
    path = job({"x": x, "known": known, "years": years, "y": y}, **keys)
    ub.run(path, tmp_path / "run", inline=True, chains=16, quantiles=[])

    def log_density(a, b):
        return (
            stats.poisson.logpmf(y, years * np.exp(a * x + b + known)).sum(axis=1) - (a**2 + b**2)[:, 0] / 2
        )

    moments = grid_moments(
        log_density, lambda a, b: {"beta": np.hstack([a, b])}, a=(-1, 2, 150), b=(-3, 1, 150)
    )
    assert_right(result := ub.load(tmp_path / "run"), {"beta": moments["beta"]})
    assert (result.to_dict()["link"], "Link: log" in render(result), "log link" in str(result)) == (
        "log",
        True,
        True,
    )


@pytest.mark.parametrize(
    ("columns", "keys", "message"),
    [
        ({"t": [1, 0, 2]}, {"kind": "poisson", "exposure": "t"}, 'line 3, column "t": "0" is not above 0'),
        ({"t": [1, 2, -2]}, {"kind": "poisson", "exposure": "t"}, "line 4"),
        ({"t": [1, None, 2]}, {"kind": "poisson", "offset": "t"}, "line 3.*missing"),
        ({"time": [1, 1, 2]}, {"kind": "poisson", "offset": "tim"}, 'Did you mean "time"'),
        ({}, {"kind": "poisson", "exposure": "y"}, "is the response"),
        ({}, {"kind": "logistic", "link": "log"}, "Use logit"),
        ({"t": [1, 1, 2]}, {"kind": "multinomial", "offset": "t"}, "every class alike"),
        ({"double": [2, 4, 10]}, {"kind": "linear"}, "exactly"),
        ({"y": [2, 2, 2]}, {"kind": "linear"}, "never varies"),
        ({"y": [2, "high", 2]}, {"kind": "linear"}, "line 3.*not a number"),
    ],
)
def test_bad_tables_and_keys_are_named(job, columns, keys, message):
    with pytest.raises(ub.InputError, match=message):
        build_model(load_job(job({"y": [1, 2, 5]} | columns, **keys)).model)


def notes(features, response, kind):
    return " ".join(identification_notes(np.array(features, float).T, np.array(response), kind, "abcd"))


def test_redundant_columns_are_named_and_merely_close_ones_are_not():
    a, b, d = np.random.default_rng(0).normal(size=(3, 50))
    assert 'columns "a", "b", "c" are redundant' in notes([a, 1e9 * b, a - b + 7, d], a, "real")
    assert 'no variation in "b"' in notes([a, 0 * a + 3], a, "real")
    assert notes([a + 1e9, b, a + b + 1e-3 * d], a, "real") == ""
    assert "more coefficients than rows" in notes([a[:2], b[:2]], a[:2], "real")


def test_separation_is_named_whether_by_one_column_or_by_several():
    random = np.random.default_rng(0)
    a, b, c = random.normal(size=(3, 5000))
    coin, level = random.integers(0, 2, 5000), random.integers(0, 3, 5000)
    assert 'by "a", some' in notes([a, b], a > 1, "binary")
    assert 'by "a", "c", some' in notes([a, b, c], a + c > 1, "binary")
    assert 'by "b", some' in notes([a, level == 1], coin * (level != 1), "count")
    assert 'by "b", "c", some' in notes([a, level == 1, level == 2], coin * (level != 0), "count")
    assert 'by "a", "b", some' in notes([a, b], np.where(a + b > 1, 2, coin), "class")
    assert "intercept" in notes([a], 0 * coin, "count")
    one_exception = (a + c > 1) ^ (a + c == (a + c).max())
    for response, kind in (
        (one_exception, "binary"),
        (a > 0, "count"),
        (coin + 1, "count"),
        (level, "class"),
    ):
        assert notes([a, b, c], response, kind) == ""
