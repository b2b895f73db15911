import dataclasses

import numpy as np
import pytest

from tests.ububu.multilevel.synthetic import CENTRE, chain_values, plan_for, result_for
from ububu_dist.base.notices import Notice
from ububu_dist.ububu.multilevel.records import Readout


def with_warmup(plan, values, shift=0.0, sd=2.0):
    """The run's means are 0.5 above the centre and its sds 2. The warm-up has an ESS of 400."""
    result, ones = result_for(plan, values), np.ones(3)
    warmup = np.array([CENTRE + 0.5 + [0, shift, 0], 0.1 * ones, [2, sd, 2], 0.07 * ones])
    readout = result.calibration.readout._replace(witness=warmup)
    return dataclasses.replace(result, calibration=result.calibration._replace(readout=readout))


@pytest.mark.parametrize(
    ("change", "disputed"),
    [({"shift": 0.3}, False), ({"shift": 0.7}, True), ({"sd": 2.6}, True), ({"sd": 1.0}, False)],
)
def test_a_run_must_match_the_warmup_though_it_may_be_wider(change, disputed):
    plan = plan_for()
    result = with_warmup(plan, chain_values(plan), **change)
    assert ["disagree on beta[0]," in notice.message for notice in result.warnings] == [True] * disputed
    assert result.unbiased is not disputed


@pytest.mark.parametrize(("spread", "remembered"), [(0.5, False), (1.95, True)])
def test_chains_that_each_keep_to_their_own_start_are_named(spread, remembered):
    plan = plan_for(samples=100)
    values = chain_values(plan)
    noise = np.random.default_rng(0).standard_normal(len(values["0"]))
    values["0"][:, 0, 0] = 0.5 + spread * (noise - noise.mean()) / noise.std()
    found = dict(with_warmup(plan, values).warnings)
    assert ("remember their starts in mu," in found.get("not-mixing", "")) is remembered


def test_only_a_warning_that_doubts_the_estimate_makes_it_biased_and_each_message_is_kept_once():
    plan = plan_for()
    values = chain_values(plan)
    assert result_for(plan, values, notices=(Notice("cpu-fallback", ""),)).unbiased
    first, second = Notice("heavy-tail", "of a"), Notice("heavy-tail", "of b")
    doubted = result_for(plan, values, notices=(first, second, first))
    assert (doubted.warnings, doubted.to_dict()["unbiased"]) == ((first, second), False)
    assert repr(doubted).count("heavy-tail") == 1
    assert "of a" not in repr(doubted)


def test_a_floor_that_format_2_stored_in_the_rounding_is_read_apart_from_it():
    arrays = Readout.plain(CENTRE).to_arrays() | {"rounding": np.full(3, 0.75), "mismatch": np.full(3, 0.5)}
    readout = Readout.from_arrays(arrays)
    assert (readout.rounding[0], readout.bias_bound[0], readout.floor[0]) == (0.25, 0.5, 0.75)
