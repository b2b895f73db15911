import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import settings_for
from tests.ububu.multilevel.synthetic import plan_for
from ububu_dist.errors import InputError
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.sizing import Sizing


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(
    chains=st.integers(1, 300),
    first=st.integers(2, 20),
    added=st.integers(0, 20),
    sizing=st.builds(Sizing, st.sampled_from([1, 8, 64]), st.sampled_from([1e-7, 1e-2])),
)
def test_an_extended_plan_keeps_its_tasks_and_holds_every_chain_once(chains, first, added, sizing):
    short = Plan.draw(settings_for(chains=chains, replicates=first), 3, sizing)
    plan = short.extended(first + added)
    assert plan.tasks[: len(short.tasks)] == short.tasks
    assert [task.id for task in plan.tasks] == list(range(len(plan.tasks)))
    np.testing.assert_array_equal(plan.tails, Plan.draw(plan.settings, 3, sizing).tails)
    for term in plan.terms:
        planned = sorted(chain for task in plan.tasks if task.term == term for chain in task.chains)
        assert planned == list(range((first + added) * term.copies))


def test_each_tail_is_planned_as_deep_as_it_was_drawn():
    plan = plan_for(chains=2, replicates=4000)
    tails = [task for task in plan.tasks if task.term.name == "tail"]
    assert max(task.rungs for task in tails) > 5
    for task in tails:
        assert {int(mask).bit_length() for mask in plan.tails[list(task.chains)]} == {task.rungs - 2}
        assert plan.rung_weights(task).shape == (len(task.chains), task.rungs)


def test_a_run_can_only_grow():
    with pytest.raises(InputError, match="already has 8 replicates"):
        plan_for().extended(7)


def test_a_run_that_could_never_finish_is_refused():
    with pytest.raises(InputError, match="Lower chains"):
        plan_for(samples=10**12)
