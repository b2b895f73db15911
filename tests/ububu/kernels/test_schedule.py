import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import GRADIENTS, settings_for
from ububu_dist.ububu.kernels.schedule import Action, Schedule

schedules = st.builds(
    Schedule,
    st.builds(
        settings_for,
        st.sampled_from(GRADIENTS),
        samples=st.integers(2, 5),
        burn_in=st.integers(0, 3),
        burn_in_per_level=st.integers(1, 3),
        control_variates=st.booleans(),
        keep_draws=st.integers(0, 2),
    ),
    level=st.integers(0, 2),
    rungs=st.integers(1, 4),
)


@settings(derandomize=True, deadline=None, database=None, max_examples=80)
@given(schedules, st.lists(st.floats(0, 1), max_size=6))
def test_events_cover_each_tick_once_wherever_the_run_is_cut(schedule, fractions):
    whole = schedule.events(0, schedule.end)
    ticks = whole.unit * schedule.unit + whole.phase + 1
    np.testing.assert_array_equal(np.cumsum(whole.span), ticks)
    # With control variates the last half step is never observed, so it may be left out.
    assert ticks[-1] >= schedule.end - schedule.settings.control_variates

    cuts = sorted({0, schedule.end, *(int(fraction * schedule.end) for fraction in fractions)})
    pieces = [schedule.events(*pair) for pair in itertools.pairwise(cuts)]
    np.testing.assert_array_equal(np.concatenate(pieces, axis=1), whole)


def history(settings, level, first, rungs):
    """A level's kicks and observations in one ladder: time from the window's start, action, observed."""
    schedule = Schedule(settings, first, rungs)
    events = schedule.events(0, schedule.end)
    time = (np.cumsum(events.span) - schedule.window) / schedule.unit
    own = (events.rung == level - first) & ~np.isin(events.action, [Action.IDLE, Action.ROTATE])
    return np.stack([time, events.action, events.observed])[:, own]


@pytest.mark.parametrize("control_variates", [False, True])
@pytest.mark.parametrize("gradients", GRADIENTS)
def test_a_level_has_one_timetable_in_every_ladder(gradients, control_variates):
    settings = settings_for(gradients, control_variates=control_variates)
    alone = history(settings, 2, 2, 1)
    assert alone[0, 0] == -settings.burn_in_at(2) + 1 / 8
    for first, rungs in [(1, 2), (2, 2), (0, 6)]:
        np.testing.assert_array_equal(history(settings, 2, first, rungs), alone)
