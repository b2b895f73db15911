"""From shares to quantiles, on grids placed from draws, with no chain."""

import numpy as np
import pytest
from scipy import stats

from ububu_dist.ububu.multilevel.distribution import Distribution, Shares
from ububu_dist.ububu.multilevel.records import Grid
from ububu_dist.ububu.pilot.grids import place_grid

PROBABILITIES = np.linspace(0.01, 0.99, 197)
GRIDS, POWERS = 20, np.array([0.25, 0.55, 1])
SMOOTH = [
    stats.norm(1e6, 1e-3),
    stats.lognorm(2),
    stats.gamma(0.2),
    stats.halfnorm(),
    stats.uniform(),
    stats.beta(0.3, 0.4),
    stats.laplace(),
    stats.t(3),
    stats.cauchy(),
]


def grids_for(ppf, draws=2048):
    """Several, from independent draws of ppf(Φ(z)), as if each were an output."""
    z, stretches = (
        np.random.default_rng(0).standard_normal((draws, GRIDS)),
        (5.6 / stats.norm.isf(1 / draws)) ** POWERS,
    )
    further = stretches[:, None, None] * np.vstack([z[:126], z.min(axis=0), z.max(axis=0)])
    return place_grid(ppf(stats.norm.cdf(z)), stretches, ppf(stats.norm.cdf(further.clip(-8, 8))), 1e-16)


def from_counts(grid, cdf, size, seed=None):
    """As from this many independent draws; or without a seed, exactly."""
    below = cdf(grid.points)
    if seed is not None:
        masses = np.diff(below, axis=0, prepend=0, append=1).T
        below = np.cumsum(np.random.default_rng(seed).multinomial(size, masses), axis=1).T[:-1] / size
    return Distribution(grid, [Shares(size, size * np.stack([1 - below] * 2))])


def quantiles(distribution, probabilities=PROBABILITIES):
    return np.stack([distribution.quantile(p) for p in probabilities], axis=1)[:2]


@pytest.mark.parametrize("law", SMOOTH, ids=lambda law: law.dist.name)
def test_interpolation_is_close_monotone_inside_the_support_and_within_its_stated_error(law):
    value, mcse = quantiles(from_counts(grids_for(law.ppf), law.cdf, 10**15))
    low, high = law.support()
    missed = np.abs(stats.norm.ppf(law.cdf(value)) - stats.norm.ppf(PROBABILITIES)[:, None])
    assert np.all(np.diff(value, axis=0) > 0)
    assert np.all((value > low) & (value < high))
    assert np.median(missed) < 0.002
    assert np.mean(np.abs(value - law.ppf(PROBABILITIES)[:, None]) < 2 * mcse) > 0.9


@pytest.mark.parametrize("law", [stats.norm(), stats.gamma(2), stats.t(3)], ids=lambda law: law.dist.name)
def test_errors_are_the_size_of_the_misses(law):
    grid, probabilities = grids_for(law.ppf), np.array([0.025, 0.3, 0.5, 0.975])
    runs = (quantiles(from_counts(grid, law.cdf, 50_000, seed), probabilities) for seed in range(40))
    scores = np.array([(value - law.ppf(probabilities)[:, None]) / mcse for value, mcse in runs])
    assert np.all(np.abs(np.sqrt((scores**2).mean(axis=(0, 2))) - 1) < 0.2)


def test_a_noisy_estimate_out_of_order_still_gives_quantiles_in_order():
    grid = Grid.smooth(np.linspace(-4, 4, 20)[:, None] + np.zeros(GRIDS))
    chains = stats.norm.sf(grid.points) + np.random.default_rng(0).normal(0, 0.3, (8, 20, GRIDS))
    found = Distribution(grid, [Shares(8, np.stack([chains.sum(axis=0), (chains**2).sum(axis=0)]))])
    value, mcse = quantiles(found)
    assert np.diff(found.below, axis=0).min() < 0
    assert not (np.diff(value, axis=0) < 0).any()
    assert np.nanmedian(mcse) > 0.1


@pytest.mark.parametrize(
    "law",
    [stats.bernoulli(0.3), stats.bernoulli(0.0001), stats.binom(7, 0.4), stats.poisson(30), stats.geom(0.02)],
    ids=lambda law: f"{law.dist.name}{law.args}",
)
def test_whole_numbers_have_whole_quantiles(law):
    value, mcse = quantiles(from_counts(grids_for(law.ppf), law.cdf, 50_000, seed=0))
    assert np.array_equal(value, value.round())
    assert np.all(np.abs(value - law.ppf(PROBABILITIES)[:, None]) <= 4.5 * mcse)
    assert np.median(mcse) <= (0.75 if law.std() > 2 else 0)


def test_an_event_that_the_pilot_never_saw_still_has_its_place():
    found = from_counts(grids_for(np.zeros_like), stats.bernoulli(0.04).cdf, 50_000, seed=0)
    np.testing.assert_array_equal(quantiles(found, [0.5, 0.975])[0], np.repeat([[0], [1]], GRIDS, axis=1))


def test_a_clipped_output_has_its_bounds_as_quantiles_and_draws_them_as_masses():
    def ppf(p):
        return np.clip(stats.norm.ppf(p), 0, 1.3)

    found = from_counts(grids_for(ppf), lambda t: np.where(t < 1.3, stats.norm.cdf(t) * (t >= 0), 1), 10**9)
    value, mcse = quantiles(found, [0.025, 0.4, 0.7, 0.975])
    assert np.all(value[[0, 1, 3]].T == [0, 0, 1.3])
    assert np.all(np.abs(value[2] - ppf(0.7)) < np.minimum(3 * mcse[2], 0.005))
    places, density, atoms, masses, _ = found.marginal(0)
    np.testing.assert_allclose([atoms, masses], [[0, 1.3], [0.5, stats.norm.sf(1.3)]], atol=1e-6)
    np.testing.assert_allclose(density, stats.norm.pdf(places), rtol=0.03)


@pytest.mark.parametrize("draws", [64, 2048])
@pytest.mark.parametrize(("at", "jump", "slope"), [(1.85, 3, 1), (0.1, 10, 1), (0.1, 0.5, 1), (1, 1, 0)])
def test_a_jump_in_an_output_is_found_or_widens_the_errors(at, jump, slope, draws):
    def ppf(p):
        x = stats.norm.ppf(p) - at
        return np.where(x > 0, x + jump, slope * x)

    def cdf(t):
        below = stats.norm.cdf(at + np.minimum(t, 0)) * (slope or t >= 0)
        return np.where(t > jump, stats.norm.cdf(at + t - jump), below)

    value, mcse = quantiles(from_counts(grids_for(ppf, draws), cdf, 200_000, seed=0))
    assert np.mean(np.abs(value - ppf(PROBABILITIES)[:, None]) > 4 * mcse) < 0.003
    assert not np.isnan(value).any()
    if draws > 64:
        assert np.mean((value > 0.01) & (value < jump - 0.05)) < 0.003
        assert np.quantile(mcse, 0.9) < 0.02


@pytest.mark.parametrize("bound", [0, 1.8])
def test_a_loss_that_few_or_no_draws_met_is_not_taken_for_a_constant(bound):
    grid = grids_for(lambda p: np.maximum(stats.norm.ppf(p) - 1.8, 0) + bound, draws=32)
    found = from_counts(grid, lambda t: stats.norm.cdf(t - bound + 1.8) * (t >= bound), 200_000, seed=0)
    value, mcse = quantiles(found, [0.5, 0.975])
    assert np.all(value[0] == bound)
    assert np.all(np.abs(value[1] - bound - 0.16) < 4 * mcse[1])


def test_more_separate_values_than_the_grid_can_hold_widen_the_errors():
    law = stats.binom(200, 0.5)
    grid = grids_for(lambda p: law.ppf(p) / 7)
    value, mcse = quantiles(from_counts(grid, lambda t: law.cdf(7 * t + 1e-13), 10**9))
    assert np.mean(np.abs(value - law.ppf(PROBABILITIES)[:, None] / 7) <= 2 * mcse) > 0.95


def test_a_quantile_beyond_the_grid_is_unknown():
    found = from_counts(Grid.smooth(np.linspace(-1, 3, 20)[:, None]), stats.norm.cdf, 10**6)
    assert np.isnan(quantiles(found, [0.1, 0.5])[:, :, 0]).tolist() == [[True, False]] * 2
