"""Posteriors with separate modes get the right moments, weights and evidence, from every call."""

import json

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import ububu_dist as ub
from benchmarks.modal_targets import Modal, draw
from tests.quadrature import assert_right, grid_moments
from ububu_dist.density import journal
from ububu_dist.density.mixture import Mixture, Warp
from ububu_dist.density.traced.target import Target
from ububu_dist.density.warped import Warped
from ububu_dist.report.html.page import render_page
from ububu_dist.report.terminal import render
from ububu_dist.store.directory import RunDirectory

WEIGHTS, CENTRES, SDS = np.array([0.6, 0.35, 0.05]), np.array([-6.0, 3.0, 15.0]), np.array([1.0, 0.4, 0.7])
MEAN = WEIGHTS @ CENTRES
MOMENTS = {"x": (MEAN, np.sqrt(WEIGHTS @ (SDS**2 + (CENTRES - MEAN) ** 2)))}


def three_modes():
    return ub.Model(lambda x: jnp.log(WEIGHTS @ (jnp.exp(-(((x - CENTRES) / SDS) ** 2) / 2) / SDS)), 0.0)


def square_root(y):
    """Two modes, of unequal mass."""
    x = numpyro.sample("x", dist.Normal(0.5, 2))
    numpyro.sample("y", dist.Normal(x**2, 1), obs=y)


def square_root_density(x, y):
    return stats.norm.logpdf(x, 0.5, 2) + stats.norm.logpdf(y, x**2, 1).sum(axis=-1, keepdims=True)


def assert_weights(result, weights):
    found = np.array(result.modes)
    assert found.shape == (len(weights), 2)
    assert np.all(np.abs(found[:, 0] - weights) < 4.5 * found[:, 1]) and found[:, 1].max() < 0.02


def test_even_a_poor_warp_keeps_the_posterior_and_its_integral():
    factors = np.array([2.0, 0.3]).reshape(2, 1, 1)
    maps = factors / factors[0]
    warp = Warp(
        Mixture.of([[-4.0], [4.0]], factors, [0, 1]), maps, np.log(maps.ravel()), np.ones(2), np.eye(2)
    )
    warped = Warped(Target(three_modes()), warp)
    y, u = np.arange(-40, 40, 0.02), stats.norm.ppf((np.arange(100) + 0.5) / 100)
    density = np.exp(-warped.evaluate_rows(np.column_stack([y, 0 * y]))[0]) / stats.norm.pdf(0)
    assert density.sum() * 0.02 == pytest.approx(np.sqrt(2 * np.pi), rel=1e-3)
    x = warped.in_model(np.dstack(np.meshgrid(y, u)).reshape(-1, 2)).reshape(len(u), -1)
    assert np.average(x.mean(axis=0), weights=density) == pytest.approx(MEAN, abs=0.02)
    points, step = np.array([[-5.0, 0.3], [-9.0, -1.0]]), np.array([1e-5, 0])
    rises = warped.evaluate_rows(points + step)[0] - warped.evaluate_rows(points - step)[0]
    np.testing.assert_allclose(warped.evaluate_rows(points)[1][:, 0], rises / 2e-5, rtol=1e-4)


def test_a_stored_run_has_each_weight_and_can_be_extended(tmp_path):
    result = ub.estimate(three_modes(), out=tmp_path, inline=True)
    assert_right(result, MOMENTS)
    assert_weights(result, WEIGHTS)
    assert result.names == ["x"] and result.unbiased and "3 separate modes" in result.notes[0]
    stored = json.loads(json.dumps(ub.load(tmp_path).to_dict()))
    assert stored["modes"] == [mode._asdict() for mode in result.modes]
    assert "Weights of the 3 modes" in render(result)
    assert "Weights of the 3 modes" in render_page(RunDirectory.open(str(tmp_path)))

    more = 2 * result.settings["replicates"]
    extended = ub.estimate(three_modes(), out=tmp_path, inline=True, replicates=more)
    assert extended.reduction.replicates == more
    assert_weights(extended, WEIGHTS)
    evidence = ub.evidence(three_modes(), out=tmp_path, inline=True)
    assert abs(evidence.log_evidence - np.log(2 * np.pi) / 2) < 4.5 * evidence.mcse < 0.1


def test_one_mode_has_no_weights():
    result = ub.estimate(ub.Model(lambda x: -x @ x, np.zeros(2)), inline=True)
    assert (result.modes, result.notes, result.names) == ((), (), ["x[0]", "x[1]"])
    assert "modes" not in result.to_dict()


@pytest.mark.parametrize("seed", [3, pytest.param(71, marks=pytest.mark.long)])
def test_modes_of_unequal_shapes_in_many_dimensions(seed):
    target = draw(seed)
    assert_right(ub.estimate(target.model(), inline=True), {"x": (target.mean, target.sd)})


def test_plain_draws_visit_each_mode_by_its_weight(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "SAVE_SECONDS", 0)  # as in a slow run, which stores its steps as it goes
    y = np.array([8.5, 9.4])
    found = ub.sample(ub.from_numpyro(square_root, y), out=tmp_path, inline=True, log_likelihood=True)
    x = found.posterior["x"].to_numpy()
    positive, _ = grid_moments(lambda x: square_root_density(x, y), lambda x: {"p": x > 0}, x=(-6, 6, 2000))[
        "p"
    ]
    assert np.abs((x > 0).mean(axis=1) - positive).max() < 0.1
    assert list(found.posterior.data_vars) == ["x"]
    np.testing.assert_array_equal(found.sample_stats["mode"], x < 0)
    np.testing.assert_allclose(found.log_likelihood["y"], stats.norm.logpdf(y, x[..., None] ** 2), atol=1e-4)


def test_each_fit_of_a_batch_has_its_own_modes(tmp_path):
    groups = {"two": np.array([8.5, 9.4, 9.1]), "one": np.array([-2.0, -1.0])}
    ub.estimate_many(
        {key: ub.from_numpyro(square_root, y) for key, y in groups.items()}, tmp_path, inline=True
    )
    fits = ub.load(tmp_path)
    for key, y in groups.items():
        ((mean, _),) = grid_moments(lambda x, y=y: square_root_density(x, y), x=(-6, 6, 2000)).values()
        assert abs(fits[key].mean["x"] - mean) < 4.5 * fits[key].mcse["x"]
    assert [(len(each.modes), len(each.notes), each.warnings) for each in fits.values()] == [
        (2, 1, ()),
        (0, 0, ()),
    ]
    assert len(fits.to_pandas()) == 2


def test_folds_average_over_the_modes():
    y, x = np.array([8.5, 9.4, 9.1, 10.0]), np.linspace(-6, 6, 4000)[:, None]
    found = ub.cross_validate(ub.from_numpyro(square_root, y), folds=np.arange(4), inline=True)
    integral = [np.exp(square_root_density(x, np.delete(y, at))).sum() for at in range(4)]
    exact = np.log(np.exp(square_root_density(x, y)).sum() / np.array(integral)).sum()
    assert abs(found.elpd - exact) < 4.5 * found.mcse < 0.3


def test_a_stan_program_is_warped_too(tmp_path):
    (program := tmp_path / "root.stan").write_text(
        "data { vector[2] y; } parameters { real x; } model { x ~ normal(0.5, 2); y ~ normal(square(x), 1); }"
    )
    y = np.array([8.5, 9.4])
    result = ub.estimate(ub.from_stan(program, {"y": y}), inline=True)
    assert_right(result, grid_moments(lambda x: square_root_density(x, y), x=(-6, 6, 2000)))


@pytest.mark.parametrize("seed", [1, pytest.param(5, marks=pytest.mark.long)])
def test_a_parameter_that_the_modes_share_has_honest_errors(seed):
    model = ub.Model(lambda x: jnp.logaddexp(3.5 * x[0], -3.5 * x[0]) - x @ x / 2, np.array([0.5, 0.2]))
    assert_right(ub.estimate(model, inline=True, seed=seed), {"x": (0, np.array([np.hypot(1, 3.5), 1]))})


def test_a_rare_and_distant_mode_has_its_share_of_the_variance():
    """No chain is likely to draw it even once, and yet it holds half of the variance."""
    target = Modal(
        np.array([1 - 1e-6, 1e-6]),
        np.array([[0, 0], [1000.0, 0]]),
        np.array([np.eye(2)] * 2),
        np.array([1, 1]),
        0,
    )
    result = ub.estimate(target.model(), inline=True)
    assert_right(result, {"x": (target.mean, target.sd)})
    assert_weights(result, target.weights)
    assert sum(each.weight for each in result.modes) == pytest.approx(1, abs=1e-4)
    assert result.modes[1].weight_mcse < 2e-7 and result.quantile(0.975)["x"][0] < 3


def test_the_averaged_outputs_have_the_moments_of_the_drawn_ones():
    factors = np.array([1.0, 0.5, 1.5]).reshape(3, 1, 1)
    mixture = Mixture.of([[-5.5], [3.0], [14.0]], factors, [0, 0, -1])
    members = np.array([[1.0, 0], [0, 1], [0, 1]])
    warped = Warped(
        Target(three_modes()), Warp(mixture, factors, np.log(factors.ravel()), np.ones(3), members)
    )
    u = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    points = np.column_stack([np.full_like(u, -5.0), u])
    drawn, averaged = warped.outputs(points), warped.averaged().outputs(points)
    np.testing.assert_allclose(averaged.mean(axis=0), drawn.mean(axis=0), atol=0.01)
    assert averaged[:, 0].std() == pytest.approx(drawn[:, 0].std(), rel=0.005)
    assert drawn.shape[1] == 3 and len(np.unique(drawn[:, 0])) == 3
