"""How a plan is divided into tasks for a pool, and how tasks are bundled for a worker."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.shapes import settings_of
from tests.synthetic import make_run
from ububu_dist.inference.planning import too_small
from ububu_dist.runtime.ordering import schedule
from ububu_dist.store.directory import RunDirectory
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.sizing import PoolSize, Sizing

CORE, GPU = Sizing(16, 8e-5), Sizing(4096, 8e-7, 1.1e-4)
CREWS = st.builds(PoolSize, st.sampled_from([1, 3, 200]), st.sampled_from([CORE, GPU]))


@settings(derandomize=True, deadline=None, max_examples=15)
@given(chains=st.integers(1, 3000), replicates=st.integers(2, 40), planned=CREWS, running=CREWS)
def test_every_chain_is_in_one_bundle_of_its_own_kind(chains, replicates, planned, running):
    plan = Plan.draw(settings_of(chains=chains, replicates=replicates), 1, CORE, planned)
    bundles = schedule(plan, running)
    assert all(len({(task.term, task.rungs) for task in bundle.tasks}) == 1 for bundle in bundles)
    for term in plan.terms:
        found = [task.chains for bundle in bundles for task in bundle.tasks if task.term == term]
        assert np.sort(np.concatenate(found)).tolist() == list(range(replicates * term.copies))
    np.testing.assert_array_equal(plan.tails, Plan.draw(plan.settings, 1, CORE).tails)


def test_a_run_begun_on_cores_fills_a_gpus_batches():
    plan = Plan.draw(settings_of(chains=1024, replicates=128), 1, CORE, PoolSize(2, CORE))
    assert max(len(task.chains) for task in plan.tasks) < 200
    widths = [bundle.chains for bundle in schedule(plan, PoolSize(2, GPU)) if bundle.tasks[0].rungs == 1]
    assert sorted(widths)[1] > 0.95 * GPU.batch


def test_a_small_job_on_gpus_has_tasks_for_every_worker_and_says_that_it_is_small():
    plan = Plan.draw(settings_of(), 1, CORE, PoolSize(8, GPU))
    assert len(plan.tasks) >= 32
    assert max(map(plan.steps, plan.tasks)) < 0.1 * sum(map(plan.steps, plan.tasks))
    assert "estimator.minutes" in too_small(plan, PoolSize(8, GPU))
    assert "estimator.minutes" in too_small(plan, PoolSize(256, CORE))
    assert too_small(plan, PoolSize(8, CORE)) is None
    assert too_small(Plan.draw(settings_of(chains=1 << 17), 1, CORE), PoolSize(8, GPU)) is None


def test_a_stored_plan_can_be_made_again_whatever_pools_it_was_cut_for(tmp_path):
    run = make_run(tmp_path)
    run.extend(40, PoolSize(100, Sizing(24, 1.0)))
    stored = RunDirectory.open(tmp_path)
    (tmp_path / stored.setup.plan).unlink()
    stored.repair_setup({"centre": np.zeros(3)}, stored.calibration)
    assert stored.damaged_setup() == []
    assert len(stored.plan.tasks) != len(make_run(tmp_path / "other").plan.extended(40).tasks)
