import json
import sys

import arviz
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ububu_dist as ub
from tests.support import assert_within
from ububu_dist.base.layout import Block
from ububu_dist.cli import main
from ububu_dist.inference.sample import draws
from ububu_dist.inference.sample.checks import Mixing
from ububu_dist.mcmc.hmc import Tuning

SHAPES = np.array([[0.7, 2.0, 9.0], [3.0, 4.0, 5.0]])
LAYOUT = (Block("fixed", ()), Block("x", (3,)))


def gammas(shapes=SHAPES):
    return ub.Model(
        lambda u, shapes: jnp.sum(shapes * u - jnp.exp(u)),
        np.zeros((2, 3)),
        shapes,
        lambda u: {"rate": jnp.exp(u), "large": u[0, 1] > 1, "one": 1 + 0 * u[0, 0]},
        labels={"rate": [["a", "b"], ["<x>", "y", "z"]]},
    )


def test_draws_have_the_models_law_names_and_labels_and_a_stored_set_up_serves_again(tmp_path, monkeypatch):
    found = ub.sample(gammas(), seed=1, inline=True, out=tmp_path, chains=3)
    rate = found.posterior["rate"]
    assert (rate.shape, found.posterior["large"].dtype) == ((3, 1000, 2, 3), bool)
    assert rate.sel(rate_dim_0="a", rate_dim_1="z").mean() == rate.values[:, :, 0, 2].mean()
    for p in (0.05, 0.5, 0.95):
        below = (rate < stats.gamma(SHAPES).ppf(p)).astype(float).to_dataset()
        assert_within(4, below.mean(("chain", "draw")).rate.values, p, arviz.mcse(below).rate.values)
    assert (found.posterior.attrs["warnings"], found.sample_stats["diverging"].values.any()) == ("", False)

    monkeypatch.setattr("ububu_dist.inference.planning.explore", None)
    other = ub.sample(gammas(), 30, 3, seed=2, inline=True, out=tmp_path, samples=7)
    assert not np.isin(other.posterior["rate"], rate).any()
    with pytest.raises(ub.InputError, match="different job"):
        ub.sample(gammas(SHAPES + 1), inline=True, out=tmp_path)
    assert ub.load(tmp_path).status == "partial"


def test_chains_start_inside_a_support_and_leaving_it_is_no_divergence():
    # Where a density falls to zero at its edge it is stiff, and a true divergence may occur.
    half_normal = ub.Model(lambda x: jnp.where(x > 0, -(x**2) / 2, jnp.nan), 1.0)
    found = ub.sample(half_normal, 200, 32, inline=True)
    x = found.posterior["x"].values
    assert (x.min() > 0, found.posterior.attrs["warnings"]) == (True, "")
    assert_within(4, x.mean(), np.sqrt(2 / np.pi), x.mean(axis=1).std() / np.sqrt(32))


def test_the_command_writes_a_file_that_arviz_reads_and_divergences_are_retried_then_reported(
    tmp_path, monkeypatch, capsys
):
    (tmp_path / "job.toml").write_text('[model]\nkind = "gaussian"\ndimension = 2\n')
    command = ["sample", str(tmp_path / "job.toml"), "--out", str(tmp_path / "run"), "--inline", "--json"]
    monkeypatch.setattr(draws.Chains, "tune", lambda own, _: setattr(own, "tuning", Tuning(4e6, (1, 1))))
    monkeypatch.setattr("ububu_dist.inference.policy.later_maps", lambda *_: [])
    with pytest.raises(SystemExit, match="0"):
        main([*command, "--draws", "50"])
    document = json.loads(capsys.readouterr().out)
    stored = arviz.from_netcdf(document["file"])
    assert document["warnings"][0]["code"] == "divergences"
    assert document["divergences"] == stored.sample_stats["diverging"].sum() > 0
    assert (stored.posterior["x"].shape, float(stored.sample_stats["step_size"].max())) == ((4, 50, 2), 1e6)


@pytest.mark.parametrize(("chains", "length"), [(4, 1000), (1, 1000), (4, 50), (4, 3)])
def test_independent_draws_and_constants_pass_the_checks(chains, length):
    values = np.random.default_rng(0).standard_normal((chains, length, 4)) * [0, 1, 1, 1]
    assert not list(Mixing.of(LAYOUT, values).notices(np.zeros((chains, length), bool)))


def test_a_chain_apart_and_slow_chains_are_named():
    values = np.random.default_rng(0).standard_normal((4, 1000, 4))
    values[0, :, 1] += 1
    values[:, :, 3] = np.repeat(values[:, :20, 3], 50, axis=1)
    found = dict(Mixing.of(LAYOUT, values).notices(np.zeros((4, 1000), bool)))
    assert ("x[0]" in found["r-hat"], "x[1]" in found["r-hat"], "x[2]" in found["few-effective-draws"]) == (
        True,
        False,
        True,
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"draws": 0}, "whole number from 1"),
        ({"chains": 2.5}, "whole number from 1"),
        ({"draws": 10**6, "chains": 4000}, "Ask for fewer"),
        ({"drawz": 5}, "Unknown option"),
        ({"model": print}, "from_numpyro"),
        ({"model": ub.Model(lambda p: -(p["draw"] ** 2), {"draw": 0.0})}, "Rename"),
        ({"model": ub.Model(lambda x: -(x**2), 0.0, None, lambda x: {"a/b": x, "a.b": x})}, "Rename one"),
    ],
)
def test_bad_input_is_refused_before_any_work(given, message, monkeypatch):
    monkeypatch.setattr("ububu_dist.inference.planning.explore", None)
    with pytest.raises(ub.InputError, match=message):
        ub.sample(**{"model": gammas(), "inline": True} | given)


def test_without_arviz_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ub.InputError, match=r"ububu-dist\[arviz\]"):
        ub.sample(gammas(), inline=True)
