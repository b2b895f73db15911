import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ububu_dist as ub
from tests.support import assert_within, settings_for
from ububu_dist.ububu.multilevel.reducer import Kicks
from ububu_dist.ububu.multilevel.walls import wall_bias

KICKS = (400_000, 50_000, 25_000, 12_500)


@pytest.mark.parametrize(("wall", "warnings"), [(1.5, ["wall"]), (3.5, [])])
def test_a_wall_that_the_inspection_missed_is_within_the_errors(wall, warnings):
    model = ub.Model(lambda x: jnp.where(x < wall, -(x**2) / 2, -jnp.inf), 0.0, well_behaved=True)
    result, truth = ub.estimate(model, inline=True, rebound=True), stats.truncnorm(-np.inf, wall)
    found = result.estimates
    assert_within(3, found.mean, truth.mean(), found.mcse)
    assert_within(3, found.sd, truth.std(), found.sd_mcse)
    assert [notice.code for notice in result.warnings] == warnings


def test_crossings_that_die_away_leave_far_less_room_than_those_at_a_fixed_rate():
    steady, dying, none = (
        wall_bias(settings_for(), Kicks(KICKS, outside))
        for outside in [(4000, 250, 62, 16), (4000, 20, 0, 0), (0, 0, 0, 0)]
    )
    assert steady == pytest.approx(2 * 0.01 / 0.75 / stats.norm.pdf(0), rel=0.02)
    assert none == 0 < dying < steady / 20
