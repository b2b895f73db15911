import itertools

import numpy as np
import pytest
from scipy import stats

from tests.support import settings_for
from ububu_dist.ububu.multilevel import levels
from ububu_dist.ububu.multilevel.levels import draw_tails, tail_probabilities, tail_rungs, tail_weights, terms


@pytest.mark.parametrize(
    ("changes", "copies"),
    [
        ({"chains": 4}, {"0": 4, "tail": 1}),
        ({"chains": 16}, {"0": 16, "tail": 1}),
        ({"chains": 17}, {"0": 17, "0-1": 2, "tail": 1}),
        ({"chains": 300}, {"0": 300, "0-1": 19, "1-2": 5, "2-3": 2, "tail": 1}),
        ({"chains": 128, "level_decay": 8**0.5}, {"0": 128, "0-1": 8, "1-2": 3, "tail": 1}),
        ({"chains": 300, "max_level": 2}, {"0": 300, "0-1": 19, "tail": 1}),
    ],
)
def test_a_replicate_has_the_papers_counts(changes, copies):
    found = terms(settings_for(**changes))
    assert {term.name: term.copies for term in found} == copies
    assert found[-1].level == len(found) - 2


def test_a_tail_is_the_papers_sum_of_differences():
    settings, averages = settings_for(chains=48), np.random.default_rng(1).standard_normal(5)
    d, p = np.diff(averages), 3 / 4.0 ** np.arange(1, 5)  # from L = 1
    expected = d[0] / (1 - 1 / 4) + (d[1] - d[0] / 4) / p[1] + (d[3] - d[0] / 4**3) / p[3]
    assert tail_weights(settings, 0b101) @ averages == pytest.approx(expected)


@pytest.mark.parametrize("richardson", [0, 0.25, 0.45])
def test_a_tails_expectation_telescopes(richardson):
    settings, depth = settings_for(chains=48, richardson=richardson), 6
    chances, expected = tail_probabilities(settings)[:depth], np.zeros(depth + 2)
    for bits in itertools.product([0, 1], repeat=depth):
        weights = tail_weights(settings, np.dot(bits, 2 ** np.arange(depth)))
        expected[: len(weights)] += np.where(bits, chances, 1 - chances).prod() * weights
    # The deeper levels, left out here, would cancel what remains of the extrapolation.
    remainder = richardson ** (depth + 1) / (1 - richardson)
    np.testing.assert_allclose(expected, [-1 - remainder, remainder, *[0] * (depth - 1), 1], atol=1e-12)


def test_levels_are_independent_bernoulli_draws():
    masks = draw_tails(settings_for(level_decay=2.5, chains=16), 1, range(400_000))
    for bit in range(12):
        assert stats.binomtest(int((masks >> bit & 1).sum()), len(masks), 2.5 ** -(bit + 1)).pvalue > 1e-4
    for first, second in [(masks & 1, masks >> 1 & 1), (masks[::2] & 1, masks[1::2] & 1)]:
        assert stats.pearsonr(first, second).pvalue > 1e-4


@pytest.fixture
def luckiest(monkeypatch):
    """Every uniform is 0, so every level that can be drawn is."""
    monkeypatch.setattr(levels, "chain_keys", lambda *_: np.zeros((1, 2), np.uint32))


@pytest.mark.parametrize("decay", [2.001, 4, 15.9])
def test_no_level_is_out_of_reach_until_the_rest_has_no_probability(decay, luckiest):
    (mask,) = draw_tails(settings_for(level_decay=decay, chains=16), 1, range(1))
    reached = tail_rungs(mask) - 2
    assert mask == 2**reached - 1
    assert sum(float(decay) ** -level for level in range(reached + 1, 200)) < 2.0**-53


@pytest.mark.parametrize("max_level", [1, 2, 3, 6])
def test_a_users_cap_is_the_finest_level(max_level, luckiest):
    settings = settings_for(chains=256, max_level=max_level)
    (mask,) = draw_tails(settings, 1, range(1))
    assert terms(settings)[-1].level + tail_rungs(mask) - 1 == max_level
