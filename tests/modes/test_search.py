"""The search finds modes that chains and a few starts miss, and says so if it cannot finish."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import ububu_dist as ub
from benchmarks.modal_targets import draw
from ububu_dist.base.layout import flat_names
from ububu_dist.density.traced.target import Target
from ububu_dist.inference.policy import explore
from ububu_dist.job.options import Estimator
from ububu_dist.modes import search
from ububu_dist.modes.descents import descend_rows


def sinusoid():
    """The peak at 0.83 is about 10⁻⁴ of the prior's width, among thousands of poor ones."""
    random = np.random.default_rng(0)
    t = np.sort(random.uniform(0, 1000, 40))

    def model(t, y):
        angle = 2 * np.pi * numpyro.sample("f", dist.Uniform(0.05, 2)) * t
        a, b = numpyro.sample("ab", dist.Normal(0, 5).expand([2]))
        numpyro.sample("y", dist.Normal(a * jnp.sin(angle) + b * jnp.cos(angle), 1), obs=y)

    return Target(ub.from_numpyro(model, t, 5 * np.sin(2 * np.pi * 0.83 * t + 1) + random.normal(size=40)))


def test_each_descent_ends_at_the_minimum_of_its_own_basin():
    def evaluate(z):
        return (z[:, 0] ** 2 - 4) ** 2 + 50 * z[:, 1] ** 2, z * np.column_stack(
            [4 * z[:, 0] ** 2 - 16, 100 + 0 * z[:, 1]]
        )

    found = descend_rows(evaluate, np.array([[1.5, 1.0], [-2.6, 0.2], [np.nan, 0]]), 100)
    assert found.ended.tolist() == [True, True, False]
    np.testing.assert_allclose(found.z[:2], [[2, 0], [-2, 0]], atol=1e-2)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.long)])
def test_a_narrow_peak_of_frequency_is_found(seed):
    target = sinusoid()
    found = explore(target, Estimator(), seed)
    assert (found.notices, found.warp) == ((), None)
    np.testing.assert_allclose(
        target.outputs(found.fit.x)[:, flat_names(target.layout).index("f")], 0.83, atol=1e-3
    )


def test_a_search_that_is_still_finding_modes_warns(monkeypatch):
    monkeypatch.setattr(search, "_MOST_SECONDS", 0.05)
    assert any(
        "still finding new ones" in each.message for each in explore(sinusoid(), Estimator(), 0).notices
    )


@pytest.mark.parametrize("seed", [15, 891, 970, 2027])
def test_a_mode_that_is_narrower_than_its_neighbours_is_found(seed):
    target = draw(seed)
    centres = explore(Target(target.model()), Estimator(), 0).warp.mixture.centres
    assert np.abs(centres[:, None] - target.centres).max(axis=2).min(axis=0).max() < 1


def test_more_modes_than_can_be_sampled_are_warned_of():
    model = ub.Model(lambda x: 30 * jnp.cos(x) - (x - 1) ** 2 / 5000, 0.0)
    assert any(
        "could not be sampled" in each.message for each in explore(Target(model), Estimator(), 0).notices
    )
