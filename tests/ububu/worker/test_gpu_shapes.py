"""Kernels shaped for a GPU, run on the CPU."""

import jax
import numpy as np
import pytest

from tests.support import GRADIENTS, SIZING, SMALL_GPU, keys_for, logistic_engine, run, settings_for
from ububu_dist.runtime import costs
from ububu_dist.runtime.costs import Kind
from ububu_dist.runtime.ordering import schedule
from ububu_dist.ububu.kernels.loops import cut_into_loops
from ububu_dist.ububu.kernels.schedule import Schedule
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.records import Checkpoint
from ububu_dist.ububu.multilevel.sizing import PoolSize, Sizing
from ububu_dist.ububu.worker import engine as engines
from ububu_dist.ububu.worker.batch import Batch, BlowUp
from ububu_dist.ububu.worker.tasks import Work

NARROW = Sizing(batch=8, step_seconds=1e-7)  # a plan from a CPU, in tasks far narrower than a GPU's batch
ONE_WIDTH = Sizing(batch=64, step_seconds=1e-7, floor_seconds=1.0)
TRACED = {"quantiles": (0.5,)}


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(engines, "gpu_sizing", lambda *_: ONE_WIDTH._replace(floor_seconds=1e-4))
    return logistic_engine(SMALL_GPU)


def in_bundles(plan, engine, checkpoints=None, seconds=np.inf):
    checkpoints = checkpoints or {}
    works = [
        Work.of(plan, [(task, checkpoints.get(task.id)) for task in bundle.tasks], seconds)
        for bundle in schedule(plan, PoolSize(1, ONE_WIDTH))
    ]
    assert len(works) < len(plan.tasks) / 2
    return sorted((outcome for work in works for outcome in work(engine)), key=lambda outcome: outcome.task)


def assert_alike(found, expected, tolerance=1e-10):
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance), found, expected
    )


VARIANTS = [
    ("exact", {"control_variates": True} | TRACED),
    ("svrg", {"control_variates": True}),
    ("exact", {"leapfrog_steps": 3} | TRACED),
    pytest.param("approx", {"control_variates": True}, marks=pytest.mark.long),
    pytest.param("approx", {"keep_draws": 2} | TRACED, marks=pytest.mark.long),
    pytest.param("exact", {"kick_limit": 0.5, "rebound": True} | TRACED, marks=pytest.mark.long),
    ("exact", {"thinning": 5, "control_variates": True} | TRACED),
]


@pytest.mark.parametrize(("gradients", "changes"), VARIANTS)
def test_joined_tasks_on_a_gpu_give_the_cpus_results(gpu, gradients, changes):
    settings = settings_for(gradients, chains=21, samples=20, max_level=2, **changes)
    expected = run(logistic_engine(), settings, sizing=SIZING._replace(batch=8, floor_seconds=1e-5))
    assert_alike(in_bundles(expected.plan, gpu), expected.results)


def test_checkpoints_pass_from_cpus_to_a_gpu_and_back(gpu, monkeypatch):
    settings = settings_for(chains=21, samples=20, max_level=2, kick_limit=0.5, rebound=True, **TRACED)
    expected = run(logistic_engine(), settings, sizing=NARROW._replace(floor_seconds=1e-5))
    monkeypatch.setattr("ububu_dist.ububu.worker.batch._MOST_TICKS", 9)
    stopped = {
        task.id: Work.of(expected.plan, [(task, None)], 0)(logistic_engine())[0]
        for task in expected.plan.tasks
    }
    further = in_bundles(expected.plan, gpu, stopped, seconds=0)
    assert all(
        isinstance(each, Checkpoint) and each.progress > stopped[each.task].progress for each in further
    )
    assert_alike(in_bundles(expected.plan, logistic_engine(), dict(enumerate(further))), expected.results)


def test_nothing_as_large_as_the_chains_state_crosses_to_the_host(gpu, monkeypatch):
    plan = Plan.draw(
        settings_for(chains=128, replicates=2, samples=20, control_variates=True, **TRACED), 1, SIZING
    )
    task = plan.tasks[0]._replace(chains=range(128))
    Work.of(plan, [(task, None)], np.inf)(gpu)
    calls = []

    def recording(name, function):
        return lambda *given: calls.append((name, jax.tree.leaves(given))) or function(*given)

    monkeypatch.setattr(jax, "device_get", recording("read", jax.device_get))
    monkeypatch.setattr(gpu.programs, "ladder", recording("queue", gpu.programs.ladder))
    monkeypatch.setattr("ububu_dist.ububu.worker.batch._MOST_TICKS", 16)
    with jax.transfer_guard_host_to_device("disallow"):
        Work.of(plan, [(task, None)], np.inf)(gpu)
    read = {leaf.shape for name, leaves in calls if name == "read" for leaf in leaves}
    # Finite flags; moments; the grid's sums; and for each chain, its potential and its counts.
    assert read == {(1,), (2, 9, 3), (1, 2, 20, 3), (64,), (3, 1, 64)}
    names = [name for name, _ in calls]
    assert names.index("read") == 16  # two chunks of eight steps


def test_a_chain_that_blows_up_in_the_last_chunk_is_still_caught(gpu):
    batch = Batch(
        gpu,
        Schedule(settings_for(control_variates=True, **TRACED), 0, 1),
        SIZING,
        keys_for(2),
        np.full((2, 2), np.nan),
    )
    batch.run_to(batch.schedule.end)
    with pytest.raises(BlowUp):
        batch.finish(np.ones((2, 1)), np.zeros(2, int), np.zeros(2, int))()


@pytest.mark.parametrize("gradients", GRADIENTS)
@pytest.mark.parametrize("control_variates", [False, True])
@pytest.mark.parametrize(("level", "rungs"), [(0, 1), (0, 2), (3, 2), (1, 5)])
def test_loops_spell_out_the_schedule_and_are_few(gradients, control_variates, level, rungs):
    ladder = Schedule(settings_for(gradients, control_variates=control_variates, samples=50), level, rungs)
    actions = ladder.events(3, ladder.end).action
    loops = list(cut_into_loops(actions, rungs))
    assert [action for loop in loops for action in loop.cycle * loop.trips] == actions.tolist()
    assert len(set(loops)) <= 6
    if gradients == "exact" and (control_variates or rungs == 1):
        assert len(loops) < 32 + len(actions) / 8


def test_a_checkpoint_too_wide_for_the_memory_starts_again(monkeypatch):
    engine, plan = logistic_engine(), Plan.draw(settings_for(keep_draws=2), 1, SIZING)
    task = plan.tasks[0]
    expected, (checkpoint,) = (Work.of(plan, [(task, None)], seconds)(engine) for seconds in (np.inf, 0))
    monkeypatch.setattr(engine, "_widest", 16)
    monkeypatch.setattr(Batch, "restore", None)
    assert_alike(Work.of(plan, [(task, checkpoint)], np.inf)(engine), expected)


def test_a_glance_compiles_every_loop_that_the_timing_after_it_meets(gpu, monkeypatch):
    plan, kind = (
        Plan.draw(settings_for(samples=1500, control_variates=True, **TRACED), 1, SIZING),
        Kind(0, 1, 128),
    )
    loops, ladder = [], gpu.programs.ladder
    monkeypatch.setattr(gpu.programs, "ladder", lambda *given: loops.append(given[1]) or ladder(*given))
    costs._glance(plan, kind)(gpu)
    glanced = set(loops)
    costs._example(plan, kind, np.inf)(gpu)
    assert set(loops) == glanced
