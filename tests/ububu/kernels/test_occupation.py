import jax
import numpy as np

from ububu_dist.ububu.kernels.occupation import Occupation, occupy
from ububu_dist.ububu.worker.occupancy import averages

GRID = np.array([[-1.0], [0.0], [0.4], [5.0]])


def shares(path, counted, joined=True):
    kept = Occupation(np.zeros((1, 1, *GRID.shape)), np.full((1, 1, 1), np.nan))
    with jax.enable_x64(True):
        for value, counts in zip(path, counted, strict=True):
            kept = occupy(jax.device_put(kept), 0, GRID, np.full((1, 1), value), counts, joined)
    return averages(np, jax.tree.map(np.asarray, kept), GRID, np.array([sum(counted)])).ravel()


def test_shares_are_those_of_the_broken_line_through_the_kicks():
    path = np.array([0.2, -1.5, -1.5, 0.0, 0.0, 0.9, 0.1])
    line = np.interp(np.arange(-0.5, 6.5, 1e-5), np.arange(7), path)
    np.testing.assert_allclose(shares(path, [True] * 7), (line > GRID).mean(axis=1), atol=1e-5)


def test_kicks_that_do_not_count_leave_no_trace_whatever_their_values():
    np.testing.assert_array_equal(
        shares([np.nan, 9.0, 0.2, np.inf, -1.5], [False, False, True, False, True]),
        shares([0.2, -1.5], [True, True]),
    )


def test_unjoined_kicks_give_no_time_to_the_values_between_them():
    np.testing.assert_array_equal(shares([-2.0, 2.0, 2.0, -2.0], [True] * 4, False), [0.5, 0.5, 0.5, 0])
