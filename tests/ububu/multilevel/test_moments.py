from functools import reduce

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from ububu_dist.ububu.multilevel.moments import Moments, merge

sizes = st.lists(st.integers(1, 9), min_size=1, max_size=8)
quick = settings(derandomize=True, deadline=None, database=None, max_examples=60)


def merged_both_ways(chains, sizes):
    groups = [Moments.of(group) for group in np.split(chains, np.cumsum(sizes)[:-1])]
    return reduce(merge, groups, None), Moments.pooled(sizes, np.array([group.values for group in groups]))


@quick
@given(sizes, st.sampled_from([0, 1e3, -1e8]), st.integers(0, 1000))
def test_merged_moments_are_those_of_all_the_chains(sizes, offset, seed):
    chains = offset + np.random.default_rng(seed).standard_normal((sum(sizes), 2, 3))
    scatter = np.array([np.cov(output, bias=True) for output in (chains - offset).T]) * len(chains)
    rounding = 1e-15 * (1 + abs(offset)) * len(chains)
    for found in merged_both_ways(chains, sizes):
        assert found.size == len(chains)
        np.testing.assert_allclose(found.mean, chains.mean(axis=0), rtol=0, atol=rounding)
        np.testing.assert_allclose(
            [*found.squares, found.cross], scatter[:, [0, 1, 0], [0, 1, 1]].T, rtol=0, atol=10 * rounding
        )
        np.testing.assert_array_equal([found.least, found.most], [chains.min(axis=0), chains.max(axis=0)])


@quick
@given(sizes, st.floats(-1e6, 1e6))
def test_a_constant_has_no_spread_however_it_is_grouped(sizes, value):
    for found in merged_both_ways(np.full((sum(sizes), 2, 1), value), sizes):
        np.testing.assert_array_equal(found.mean, value)
        np.testing.assert_array_equal(found.squares, 0)
