"""`ub.estimate_many`, in this process. `tests/runtime/test_batches.py` runs it on Ray."""

import datetime
import json
import shutil
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import ububu_dist as ub
from benchmarks.many.regressions import FRONT_ENDS, Rows
from ububu_dist.base.keys import decode_key, encode_key, key_labels
from ububu_dist.frontends.catalog import build_models
from ububu_dist.inference.many import estimates
from ububu_dist.job.specs import RegressionSpec
from ububu_dist.store import batch


def location(y):
    """A normal mean with a flat prior. Its posterior is Normal(mean(y), 1/sqrt(n))."""
    return ub.Model(
        lambda params, y: -jnp.sum((y - params["mu"]) ** 2) / 2, {"mu": 0.0}, np.asarray(y, float)
    )


def sample(seed, count=10):
    return np.random.default_rng(seed).normal(seed, 1, count)


def numbers(fits):
    return {key: result.to_dict()["quantities"] for key, result in fits.items()}


@pytest.fixture
def fitted(monkeypatch):
    """The seeds of the fits that have really been run."""
    seen, tune = [], estimates.tune
    monkeypatch.setattr(estimates, "tune", lambda job, *rest: (seen.append(job.seed), tune(job, *rest))[1])
    return seen


@pytest.mark.parametrize("front_end", FRONT_ENDS)
def test_each_group_gets_its_own_posterior(front_end):
    groups = {f"store {count}": Rows.drawn(count, 0, 3) for count in (35, 60, 128)}
    fits = ub.estimate_many({key: rows.model(front_end) for key, rows in groups.items()}, inline=True)
    assert (list(fits), fits.failures, fits.warned) == (list(groups), {}, {})
    for key, rows in groups.items():
        assert (np.abs(rows.errors(fits[key])).max() < 4.5, fits[key].unbiased) == (True, True)


def test_a_quantity_for_each_row_is_reported_for_the_real_rows_only():
    def model(x):
        return ub.Model(lambda b: -(b**2) / 2, 0.0, x, lambda b, x: {"line": 1 + b * x}, keep_parameters=True)

    result = ub.estimate_many({0: model(x := np.arange(1.0, 6))}, inline=True)[0]
    assert result.names == ["x", *(f"line[{row}]" for row in range(5))]
    assert np.all(np.abs(result.sd["line"] - x) <= 4.5 * result.sd_mcse["line"])
    assert np.all(np.abs(result.quantile(0.5)["line"] - 1) <= 4.5 * result.quantile_mcse(0.5)["line"])


def test_a_result_depends_on_its_key_and_the_seed_and_not_on_the_other_fits():
    models = {seed: location(sample(seed, 5 + 3 * seed)) for seed in range(4)}
    forwards = numbers(ub.estimate_many(models, inline=True))
    assert numbers(ub.estimate_many(dict(reversed(models.items())), inline=True)) == forwards
    again = ub.estimate_many({3: partial(location, sample(3, 14)), "3": models[3]}, inline=True)
    assert numbers(again)[3] == forwards[3] != numbers(again)["3"]
    assert numbers(ub.estimate_many({3: models[3]}, inline=True, seed=1))[3] != forwards[3]


def test_bad_groups_fail_alone(capsys):
    improper = ub.Model(
        lambda params, y: -jnp.sum((y - params["a"] - params["b"]) ** 2), {"a": 0.0, "b": 0.0}, sample(0)
    )
    models = {
        "nan": location([1, np.nan, 2]),
        "empty": location([]),
        "no plate": lambda: Rows(np.zeros((0, 2)), np.zeros(0)).model("numpyro"),
        "improper": improper,
        "raises": lambda: 1 / 0,
        "no model": lambda: 3,
        "sound": location(sample(1)),
    }
    fits = ub.estimate_many(models, inline=True)
    causes = ["NaN", "no rows", "no rows", "flat direction", "ZeroDivisionError", "not a Model"]
    assert [cause in message for cause, message in zip(causes, fits.failures.values(), strict=True)] == [
        True
    ] * 6
    assert numbers(fits) == numbers(ub.estimate_many({"sound": models["sound"]}, inline=True))
    assert "No result for 6 of 7 fits" in capsys.readouterr().err
    with pytest.raises(KeyError, match="improper"):
        fits["improper"]


def test_a_later_call_runs_only_new_and_changed_groups(tmp_path, fitted):
    models = {seed: location(sample(seed)) for seed in range(3)}
    first = numbers(ub.estimate_many(models, tmp_path, inline=True))
    fitted.clear()
    changed = {0: models[0], 1: location(sample(1) + 1e-9), 7: location(sample(7))}
    second = numbers(ub.resume(tmp_path, model=changed, inline=True))
    assert (len(fitted), list(second), second[0], second[1] != first[1]) == (2, [0, 1, 7], first[0], True)
    assert numbers(ub.load(tmp_path)) == second == numbers(ub.estimate_many(changed, inline=True))
    fitted.clear()
    assert (numbers(ub.estimate_many({2: models[2]}, tmp_path, inline=True)), fitted) == ({2: first[2]}, [])


def test_a_changed_prior_is_seen_even_if_the_data_are_the_same(tmp_path):
    def model(scale):
        return ub.Model(lambda mu, y: -jnp.sum((y - mu) ** 2 + (mu / scale) ** 2) / 2, 0.0, sample(5))

    wide, narrow = (ub.estimate_many({0: model(scale)}, tmp_path, inline=True)[0] for scale in (9.0, 0.3))
    assert narrow.mean["x"] < wide.mean["x"] / 5


@pytest.mark.parametrize(
    "capped", [lambda mu: jnp.maximum(mu - 6.1, 0), lambda mu: jnp.maximum(mu - 6.2, 0) ** 2]
)
def test_a_change_that_shows_only_in_a_far_tail_is_seen(capped, tmp_path, fitted):
    def model(function):
        return ub.Model(lambda mu: -50 * (mu - 5.7) ** 2 - function(mu), 0.0)

    for function in (lambda mu: jnp.maximum(mu - 6.2, 0), capped):
        ub.estimate_many({0: model(function)}, tmp_path, inline=True)
    assert len(fitted) == 2


def test_a_group_whose_rows_are_all_censored_is_not_empty(tmp_path):
    import numpyro
    import numpyro.distributions as dist

    def survival(deaths, censored):
        rate = numpyro.sample("rate", dist.Gamma(2, 2))
        numpyro.sample("deaths", dist.Exponential(rate), obs=deaths)
        numpyro.factor("censored", -rate * censored)

    (path := tmp_path / "survival.stan").write_text(
        """data { int N; vector[N] deaths; real censored; } parameters { real<lower=0> rate; }
        model { rate ~ gamma(2, 2); deaths ~ exponential(rate); target += -rate * censored; }"""
    )
    models = {
        "numpyro": ub.from_numpyro(survival, np.zeros(0), np.array([3.0, 4])),
        "stan": ub.from_stan(path, {"N": 0, "deaths": [], "censored": 7}),
        "empty": ub.from_numpyro(survival, np.zeros(0), np.zeros(0)),
    }
    fits = ub.estimate_many(pandas.Series(models), inline=True)
    assert list(fits.failures) == ["empty"]
    assert all(abs(each.mean["rate"] - 2 / 9) < 4.5 * each.mcse["rate"] for each in fits.values())


@pytest.mark.parametrize("kind", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("stores", "keys"),
    [
        ([10, 9], [9, 10]),
        (["1.1", "1.10"], ["1.1", "1.10"]),
        ([2**53, 2**53 + 1], [str(2**53), str(2**53 + 1)]),
    ],
)
def test_by_keeps_labels_apart_that_are_equal_as_floats(stores, keys, kind, tmp_path):
    table = pandas.DataFrame({"store": stores * 3, "x": np.arange(6.0) ** 2, "y": [0, 1, 1, 0, 1, 1]})
    getattr(table, f"to_{kind}")(path := tmp_path / "table", index=False)
    built = build_models(RegressionSpec(kind="logistic", data=str(path), response="y", by="store"))
    assert list(built.models) == keys


def test_rows_are_merged_into_few_files_and_a_damaged_one_is_run_again(tmp_path, monkeypatch, fitted):
    monkeypatch.setattr(batch, "_MOST_SMALL", 2)
    models = {seed: location(sample(seed)) for seed in range(5)}
    first = numbers(ub.estimate_many(models, tmp_path, inline=True))
    (file,) = (tmp_path / "fits").iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    stored = ub.load(tmp_path)
    assert (stored.status, stored.waiting, stored.warnings[0].code) == ("partial", [*models], "damaged-file")
    assert (numbers(ub.estimate_many(models, tmp_path, inline=True)), len(fitted)) == (first, 10)


def test_a_batch_of_format_1_opens_and_goes_on(tmp_path, fitted):
    """The fixture is `estimate_many` of the first two of these models, and of one with no rows."""
    out = shutil.copytree(Path(__file__).parents[1] / "fixtures" / "batch1", tmp_path / "batch")
    stored = ub.load(out)
    assert (list(stored), list(stored.failures), stored.warned) == ([0, ("a", 1)], ["empty"], {})
    for key, seed in zip(stored, (0, 1), strict=True):
        found = stored[key].quantile(0.975)["mu"], stored[key].quantile_mcse(0.975)["mu"]
        assert abs(found[0] - sample(seed).mean() - 1.96 / 10**0.5) < 4.5 * found[1]
    models = {0: location(sample(0)), ("a", 1): location(sample(1)), 2: location(sample(2))}
    again = numbers(ub.resume(out, model=models, inline=True))
    assert (len(fitted), again[0]) == (1, numbers(stored)[0])


def test_odd_keys_are_kept_apart(tmp_path):
    keys = [
        "a/b",
        "..",
        "=1+1",
        1,
        "1",
        2.5,
        ("x", 1),
        datetime.date(2020, 1, 2),
        pandas.Timestamp("2020-01-02"),
    ]
    ub.estimate_many(
        {key: location(sample(at)) for at, key in enumerate(keys)}, tmp_path / "run", inline=True
    )
    fits = ub.load(tmp_path / "run")
    assert list(fits) == keys == fits.to_pandas()["group"].tolist()
    means = [fits[key].mean["mu"] for key in keys]
    np.testing.assert_allclose(means, [sample(at).mean() for at in range(len(keys))], atol=0.02)
    assert len(json.loads(json.dumps(fits.to_dict()))["groups"]) == len(keys)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_keys_from_numpy_equal_the_plain_ones():
    keys = np.int64(3), np.float32(3), np.str_("a"), np.datetime64("2020-01-02"), pandas.Period("2020-03")
    assert [decode_key(encode_key(key)) for key in keys] == [3, 3, "a", datetime.date(2020, 1, 2), keys[-1]]
    assert len(set(key_labels([1, "1", '"1"', (1, 2), "1, 2", "[1, 2]"]).values())) == 6


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ({}, {}, "at least one entry"),
        ([location([1])], {}, "Give a dict"),
        ({None: location([1])}, {}, "cannot be the key"),
        ({np.nan: location([1])}, {}, "missing values"),
        ({"a": "model.stan"}, {}, "is a str"),
        ({"a": location([1])}, {"keep_draws": 5}, "keeps no draws"),
    ],
)
def test_bad_input_is_refused_at_once(models, options, message):
    with pytest.raises(ub.InputError, match=message):
        ub.estimate_many(models, **options)


def test_a_directory_holds_one_batch_or_one_run(tmp_path):
    model, many, one = location(sample(0)), tmp_path / "many", tmp_path / "one"
    before = numbers(ub.estimate_many({0: model}, many, inline=True))
    ub.estimate(model, one, inline=True)
    for call, message in (
        (partial(ub.estimate_many, {0: model}, many, seed=2), "seed was the default and is now 2"),
        (partial(ub.estimate_many, {0: model}, one), "holds a single run"),
        (partial(ub.estimate, model, many), "holds a batch"),
        (partial(ub.resume, many), "model=models"),
        (partial(ub.resume, many, 64, model={0: model}), "cannot be extended"),
    ):
        with pytest.raises(ub.InputError, match=message):
            call(inline=True)
    assert numbers(ub.load(many)) == before
