"""The number of workers and the handling of their failures, with a fake of Ray's list of nodes."""

import itertools
from collections import deque
from types import SimpleNamespace

import jax
import pytest
import ray
from ray.exceptions import RayActorError

from ububu_dist.base.devices import CPU
from ububu_dist.errors import InputError, UbubuError
from ububu_dist.job.options import Resources
from ububu_dist.runtime import fleet
from ububu_dist.runtime.pool import DeviceFault, Order, Place, device_fault
from ububu_dist.runtime.ray_pool import RayPool
from ububu_dist.runtime.worker import Greeting, Reply


@pytest.fixture
def nodes(monkeypatch):
    listed, numbers = [], itertools.count()
    monkeypatch.setattr(ray, "nodes", lambda: listed)
    monkeypatch.setattr(ray, "kill", lambda actor: None)
    monkeypatch.setattr(fleet, "_SURVEY_SECONDS", 0)
    monkeypatch.setattr(fleet.sys, "platform", "linux")
    monkeypatch.setattr(fleet.Fleet, "_hire", lambda self: self.pending.update({next(numbers): self._gpus}))
    return listed


def node(name="a", alive=True, **resources):
    return {"NodeID": name, "Alive": alive, "Resources": resources}


def asked_for(said, private=False, backlog=0, **resources):
    made = fleet.Fleet(SimpleNamespace(is_private=private), Resources(**resources), said.append)
    made.maintain(backlog)
    return made


def test_the_default_is_a_worker_per_core_until_gpus_appear(nodes):
    nodes += [node(CPU=3), node(alive=False, GPU=8)]
    made = asked_for([])
    assert list(made.pending.values()) == [0] * 3
    nodes.append(node(CPU=16, GPU=2))
    made.maintain(0)
    assert list(made.pending.values()) == [1] * 2


def test_a_fraction_never_spans_two_gpus(nodes):
    nodes.append(node(GPU=2))
    assert len(asked_for([], gpus_per_worker=0.4).pending) == 4


def test_the_autoscaler_is_asked_for_the_workers_that_do_not_fit(nodes):
    nodes.append(node(CPU=2))
    said = []
    assert len(asked_for(said, workers=6).pending) == 6
    assert "only 2 of 6" in said[0]
    assert len(asked_for([], private=True, workers=6).pending) == 2


def test_a_lasting_backlog_asks_for_more_until_it_is_gone(nodes, monkeypatch):
    monkeypatch.setattr(fleet, "_GROW_AFTER_SECONDS", -1)
    nodes.append(node(CPU=2))
    made = asked_for([], backlog=1000)
    assert len(made.pending) == 4
    made.maintain(0)
    assert len(made.pending) == 2


def test_resources_that_cannot_be_met_are_explained_and_the_wait_ends(nodes, monkeypatch):
    nodes.append(node(CPU=2))
    with pytest.raises(InputError, match="no GPU"):
        asked_for([], private=True, gpus_per_worker=1)
    monkeypatch.setenv("UBUBU_WAIT_SECONDS", "3")
    monkeypatch.setattr(fleet, "_SURVEY_SECONDS", 1)
    monkeypatch.setattr(fleet, "time", SimpleNamespace(monotonic=itertools.count(0, 2).__next__))
    said = []
    made = asked_for(said, gpus_per_worker=1)
    assert "each needs 1 GPU" in said[0]
    with pytest.raises(UbubuError, match="No worker has started"):
        made.maintain(0)


def test_lost_nodes_do_not_use_up_a_tasks_retries(nodes):
    pool, order = RayPool(None, Resources(), print), Order(0, "task 0", id, False)

    def die_on(name):
        member = fleet.Member(None, Greeting(Place("", "", "", ""), name, "cpu", CPU))
        pool._count_death(member, order, RayActorError())

    for name in "abcdefgh":
        nodes.append(node(name))
        die_on(name)  # Ray still lists the node as alive
        nodes[-1]["Alive"] = False
    nodes.append(node("sound"))
    for _ in range(3):
        die_on("sound")
    with pytest.raises(UbubuError, match="task 0"):
        die_on("sound")


@pytest.mark.parametrize(
    ("system", "plugin", "hired", "warned"),
    [("darwin", None, [0] * 8, False), ("linux", None, [0] * 8, True), ("linux", "cuda", [1], False)],
)
def test_a_gpu_that_jax_cannot_use_leaves_the_run_every_core(
    nodes, monkeypatch, system, plugin, hired, warned
):
    monkeypatch.setattr(fleet.sys, "platform", system)
    monkeypatch.setattr(fleet, "find_spec", lambda _: plugin)
    nodes.append(node(CPU=8, GPU=1))
    made = asked_for([], private=True)
    assert list(made.pending.values()) == hired
    assert [notice.code for notice in made.notices] == ["cpu-fallback"] * warned


def pool_on_gpus(nodes, monkeypatch, count, fails):
    """Actors answer at once, each on the first free GPU. `fails(gpu, work)` says when CUDA fails."""
    nodes.append(node(GPU=count))
    free, said = list(map(str, range(count))), []

    class Actor:
        def __init__(self):
            self.gpu, self.run = free.pop(0), self

        def remote(self, work):
            return Reply(work, DeviceFault("CUDA_ERROR_ECC") if fails(self.gpu, work) else None, 0, 0)

    def hire(self):
        actor = Actor()
        self.pending[Greeting(Place("a", actor.gpu, "", actor.gpu), "a", "gpu", CPU)] = actor

    monkeypatch.setattr(fleet.Fleet, "_hire", hire)
    monkeypatch.setattr(ray, "kill", lambda actor: free.insert(0, actor.gpu))
    monkeypatch.setattr(ray, "get", lambda answer: answer)
    monkeypatch.setattr("ububu_dist.runtime.ray_pool._ready", lambda answers, _: answers)
    session = SimpleNamespace(is_private=False, connect=lambda: None)
    return RayPool(session, Resources(), said.append), said


def test_one_bad_gpu_is_benched_and_the_run_goes_on(nodes, monkeypatch):
    pool, said = pool_on_gpus(nodes, monkeypatch, 3, lambda gpu, _: gpu == "0")
    queue = deque(Order(key, f"task {key}", key, False) for key in range(40))
    assert sorted(done.value for batch in pool.stream(queue) for done in batch) == list(range(40))
    assert sum("Lost the worker" in line for line in said) == 2
    assert "GPU 0 on a keeps failing" in said[-1]
    assert pool.expected() == 2


@pytest.mark.parametrize("count", [1, 2, 8])
def test_work_that_fails_on_every_gpu_ends_the_run_and_is_named(nodes, monkeypatch, count):
    pool, _ = pool_on_gpus(nodes, monkeypatch, count, lambda _, work: work == 5)
    with pytest.raises(UbubuError, match="pilot call 5"):
        pool.map(list(range(100)))


def test_a_cuda_error_is_the_devices_even_if_it_was_taken_for_the_models():
    blamed = InputError("The model raised")
    blamed.__cause__ = jax.errors.JaxRuntimeError("INTERNAL: CUDA_ERROR_ILLEGAL_ADDRESS")
    assert "ILLEGAL_ADDRESS" in str(device_fault(blamed))
    for text in ("INTERNAL: Traceback: /envs/jax-cuda12/model.py", "UNIMPLEMENTED: eig on platform CUDA"):
        assert device_fault(jax.errors.JaxRuntimeError(text)) is None


def test_workers_that_share_a_gpu_and_die_together_are_one_fault(nodes, monkeypatch):
    monkeypatch.setattr(ray, "get", lambda answer: answer)
    made = asked_for([], gpus_per_worker=0.5)

    def admitted():
        made.pending[greeting := Greeting(Place("a", "", "", "0"), "a", "gpu", CPU)] = None
        made.admit(greeting)
        return list(made.members)

    admitted()
    for member in admitted():
        made.retire(member, "a reset")
    made.retire(*admitted(), "a reset")
    assert admitted() == []
