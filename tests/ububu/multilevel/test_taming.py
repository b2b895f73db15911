import dataclasses

import pytest

from tests.ububu.multilevel.synthetic import chain_values, plan_for, result_for
from ububu_dist.ububu.multilevel.reducer import Kicks

TOTAL = (200_000, 40_000, 15_000, 10_000)


def warnings_for(tamed, fall=16):
    """The terms are 0, 0-1 and the tail, as in a default run."""
    plan = plan_for(chains=64, replicates=16, level_fraction=1 / 16, kick_limit=5.0)
    result = result_for(plan, chain_values(plan, fall))
    result = dataclasses.replace(result, reduction=result.reduction._replace(kicks=Kicks(TOTAL, tamed)))
    assert [row["tamed"] for row in result.to_dict()["taming"]] == list(tamed)
    return dict(result.warnings)


@pytest.mark.parametrize(
    "tamed", [(0, 0, 0, 0), (5000, 0, 0, 0), (5000, 120, 6, 0), (20, 4, 3, 0), (0, 0, 6, 0)]
)
def test_tamed_kicks_that_die_away_raise_nothing(tamed):
    assert warnings_for(tamed) == {}


@pytest.mark.parametrize("tamed", [(100, 20, 8, 5), (100_000, 4000, 100, 0)])
def test_tamed_kicks_that_stay_are_reported_by_level(tamed):
    assert f"{tamed[1] / TOTAL[1]:.2%}" in warnings_for(tamed)["taming"]


def test_where_kicks_are_tamed_the_variance_must_fall_into_the_tail_too():
    assert "from term 0-1 to the tail" in warnings_for((5000, 120, 0, 0), fall=0.3)["slow-level-decay"]
