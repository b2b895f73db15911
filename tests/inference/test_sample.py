import json
import subprocess
import sys

import arviz
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ububu_dist as ub
from tests.fixtures import maps, nested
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


STAN = """
parameters { real<lower=0> rate; vector[2] t; sum_to_zero_vector[120] z; unit_vector[2] u; }
model { rate ~ gamma(3, 1); t ~ student_t(3, 0, 1); z ~ std_normal(); }
generated quantities { real y = normal_rng(rate, 1); }
"""


def test_a_stan_program_is_drawn_from_stored_and_drawn_from_again_without_jax(tmp_path):
    (tmp_path / "m.stan").write_text(STAN)
    script = """if True:
        import sys, ububu_dist as ub
        for seed in (1, 2):
            found = ub.sample(ub.from_stan("m.stan"), out="run", seed=seed, start={"rate": 2})
        found.to_netcdf("draws.nc")
        assert "jax" not in sys.modules and ub.load("run").settings["precondition"] == "transport"
    """
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)
    found = arviz.from_netcdf(tmp_path / "draws.nc").posterior
    assert found.attrs["warnings"] == ""
    for name, quantile in (("rate", stats.gamma(3).ppf(0.9)), ("t", stats.t(3).ppf(0.9))):
        below = (found[name] < quantile).astype(float).to_dataset()
        assert_within(4, below.mean(("chain", "draw"))[name].values, 0.9, arviz.mcse(below)[name].values)


def test_an_estimate_replaces_the_set_up_of_plain_draws_whatever_its_options_but_not_for_another_model(
    tmp_path,
):
    def model(shape=3.0):
        return ub.Model(lambda x: jnp.sum(shape * x - jnp.exp(x)), np.zeros(2))

    options = {"seed": 5, "chains": 8, "replicates": 3, "samples": 20, "quantiles": [], "inline": True}
    ub.sample(model(), 50, out=tmp_path, inline=True)
    with pytest.raises(ub.InputError, match="different job"):
        ub.estimate(model(4.0), tmp_path, **options)
    after, alone = ub.estimate(model(), tmp_path, **options), ub.estimate(model(), **options)
    assert (after.method, after.status) == ("ububu", "complete")
    np.testing.assert_array_equal(after.mean["x"], alone.mean["x"])
    with pytest.raises(ub.InputError, match="different job"):
        ub.estimate(model(), tmp_path, **options | {"seed": 6})


def test_a_nested_models_draws_reach_the_end_of_a_funnel_that_its_other_level_hides():
    found = ub.sample(nested.build(), inline=True).posterior
    assert found.attrs["warnings"] == ""
    (mean, sd), values = nested.moments(), found["sd"]
    assert_within(4, values.mean(("chain", "draw")).values, mean, arviz.mcse(found)["sd"].values)
    squares = ((values - mean) ** 2).to_dataset()
    assert_within(4, squares.mean(("chain", "draw"))["sd"].values, sd**2, arviz.mcse(squares)["sd"].values)


def test_slow_chains_go_on_until_their_ess_is_enough_and_each_draw_has_its_own_statistics(monkeypatch):
    monkeypatch.setattr(draws.Chains, "tune", lambda own, _: setattr(own, "tuning", Tuning(0.3, (2, 2))))
    monkeypatch.setattr(draws, "_CHEAP_SECONDS", 0)
    found = ub.sample(ub.Model(lambda x: -x @ x / 2, np.zeros(2), well_behaved=True), inline=True)
    x, statistics = found.posterior["x"].values, found.sample_stats
    assert found.posterior.attrs["warnings"] == "" and 400 < arviz.ess(found)["x"].min() < 2000
    assert statistics["n_steps"].min() >= 2 and statistics["n_steps"].mean() > 4
    np.testing.assert_allclose(statistics["lp"], -(x**2).sum(axis=2) / 2, atol=1e-5)


def test_a_long_set_up_names_its_stages_in_a_log_and_a_short_one_is_silent(monkeypatch, capsys):
    model = ub.Model(lambda x: -x @ x / 2, np.zeros(2))
    monkeypatch.setattr("ububu_dist.report.voice._QUIET_SECONDS", 1e3)
    ub.sample(model, 50, inline=True)
    assert "..." not in capsys.readouterr().err
    monkeypatch.setattr("ububu_dist.report.voice._QUIET_SECONDS", 0.0)
    ub.sample(model, 50, inline=True)
    assert "Finding the posterior..." in capsys.readouterr().err


@pytest.mark.parametrize(("length", "chains"), [(1, 1), (3, 70), (21, 1)])
def test_any_number_of_draws_and_chains_serves_and_so_does_a_models_own_whitening(length, chains):
    model = maps.walk() if chains == 1 and length > 1 else ub.Model(lambda x: -x @ x / 2, np.zeros(3))
    found = ub.sample(model, length, chains, inline=True)
    assert found.posterior["x"].shape == (chains, length, 3)
    assert found.sample_stats["n_steps"].min() >= 1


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


def test_the_quick_check_finds_one_slow_output_among_many_constants_and_quick_ones():
    values = np.random.default_rng(0).standard_normal((4, 200, 300)) * (np.arange(300) % 2)
    values[:, :, 201] = np.repeat(values[:, :10, 201], 20, axis=1)
    quick, full = (Mixing.of((Block("x", (300,)),), values, quick) for quick in (True, False))
    assert len(quick.checked) < len(full.checked) / 4
    assert quick.shortfall(400) == full.shortfall(400) > 4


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
