import numpy as np
import pytest

from ububu_dist.inference.compare.efficiency import Units
from ububu_dist.ububu.multilevel.records import Readout

DRAWS = 100


def chains_costing(costs, chains, seed=0):
    """Chains of DRAWS gradients on a standard normal, whose means have these true gradients/ESS."""
    means = np.random.default_rng(seed).normal(size=(chains, len(costs))) * np.sqrt(costs / DRAWS)
    readout = Readout.plain(np.zeros(len(costs)))
    return Units.of_chains(np.stack([means, np.ones_like(means)], axis=1), DRAWS, readout)


def test_noise_inflates_the_plain_maximum_and_not_the_held_out_worst():
    found = [chains_costing(np.ones(1000), 16, seed).efficiency(with_sds=False) for seed in range(12)]
    worst, maximum, _ = np.mean([[figure.value for figure in each] for each in found], axis=0)
    assert maximum > 2
    assert abs(worst - 1) < 4 * (2 / 14 / 12) ** 0.5


def test_a_truly_worse_output_is_found_with_the_error_of_a_variance():
    costs = np.array([1.0] * 20 + [5.0])
    found = np.array([chains_costing(costs, 400, seed).efficiency(with_sds=False) for seed in range(12)])
    (worst, error), _, (median, _) = found.mean(axis=0)
    true_error = 5 * (2 / 400) ** 0.5
    assert abs(worst - 5) < 4 * true_error / 12**0.5
    assert error == pytest.approx(true_error, rel=0.2)
    assert median == pytest.approx(1, rel=0.05)


def test_halves_of_one_chain_give_no_worst_figure():
    found = chains_costing(np.ones(3), 2).efficiency()
    assert np.isnan(found.worst.value)
    assert found.maximum.value > 0
