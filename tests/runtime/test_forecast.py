import pytest

from tests.synthetic import make_plan
from ububu_dist.inference.preview import describe
from ububu_dist.report.plan_text import render_plan
from ububu_dist.runtime.costs import Kind, Measured, Probe
from ububu_dist.runtime.forecast import simulate
from ububu_dist.runtime.ordering import schedule
from ububu_dist.ububu.multilevel.sizing import PoolSize


def costs_of(plan, per_step=1e-3, first_use=0.0):
    probes = {
        Kind.of(each): Probe(per_step * plan.steps(*each.tasks), first_use, 1) for each in schedule(plan)
    }
    return Measured(plan.settings, probes)


def test_one_worker_takes_the_sum_of_the_tasks_and_compiles_each_ladder_once():
    plan = make_plan(replicates=50)
    expected = 1e-3 * sum(map(plan.steps, plan.tasks)) + 10 * len({task.rungs for task in plan.tasks})
    assert simulate(plan, costs_of(plan, first_use=10), 3, PoolSize(1, plan.sizing)).seconds == pytest.approx(
        expected, rel=0.01
    )


@pytest.mark.parametrize("workers", [2, 16, 1024])
def test_the_forecast_lies_within_grahams_bounds(workers):
    plan = make_plan(replicates=200)
    seconds = [1e-2 * plan.steps(task) for task in plan.tasks]
    share, found = (
        sum(seconds) / workers,
        simulate(plan, costs_of(plan, 1e-2), 3, PoolSize(workers, plan.sizing)).seconds,
    )
    assert max(share, *seconds) <= found <= share + max(seconds) + 2


def test_instant_tasks_are_limited_by_the_driver():
    plan = make_plan(replicates=200)
    assert simulate(plan, costs_of(plan, 1e-9), 3, PoolSize(4, plan.sizing)).limit == "driver"


def test_a_limiting_tail_is_shown_with_a_level_decay_that_shortens_it():
    plan = make_plan(batch=4, chains=1024, replicates=30, level_decay=3.0)
    document = describe(plan, costs_of(plan), 3, PoolSize(1024, plan.sizing))
    assert [document["forecast"][at]["limit"] for at in (0, -1)] == ["work", "tail"]
    better = make_plan(batch=4, chains=1024, replicates=30, level_decay=document["advice"]["level_decay"])
    assert (
        simulate(better, costs_of(better), 3, PoolSize(1024, plan.sizing)).seconds
        < 0.75 * document["seconds"]["sampling"]
    )
    assert "--set estimator.level_decay=" in render_plan(document)
