import os
import signal
from collections import deque

import pytest

from tests.synthetic import finished, make_plan, make_run
from ububu_dist.errors import NumericalError
from ububu_dist.runtime.ordering import assign, schedule
from ububu_dist.runtime.pool import Done, Order, Place
from ububu_dist.runtime.scheduler import Scheduler
from ububu_dist.runtime.signals import Interrupts
from ububu_dist.store.checkpoints import Checkpoints
from ububu_dist.ububu.multilevel.records import Checkpoint


class Scripted:
    """A pool, and a watcher, whose tasks are answered by a function."""

    size = 1

    def __init__(self, answer):
        self.answer, self.seen = answer, []

    def stream(self, queue):
        while queue:
            order = queue.popleft()
            self.seen += order.work.parts
            yield [
                Done(order.key, list(map(self.answer, order.work.parts)), Place("n", "w", "cpu", ""), 0, 1)
            ]

    def add(self, outcome): ...

    def refresh(self, workers): ...

    def drive(self, run, on_store=lambda: None):
        with Interrupts() as interrupts:
            Scheduler(run.plan, run.results(), Checkpoints(run.folder), on_store).run(self, self, interrupts)


def test_tails_go_first_longest_first_and_then_replicates_finish_in_turn():
    plan = make_plan(replicates=200, chains=256)
    tasks = [task for bundle in schedule(plan) for task in bundle.tasks]
    tails = [task for task in tasks if task.term.name == "tail"]
    assert tasks[: len(tails)] == sorted(tails, key=lambda task: -plan.steps(task))
    assert sorted(tasks) == list(plan.tasks)
    assert plan.complete_prefix({task.id for task in tasks[: len(tasks) // 2]}) > 80


def test_a_worker_gets_its_next_order_early_unless_that_could_delay_it():
    def dealt(*longs):
        queue, loads = deque(Order(key, "", id, long) for key, long in enumerate(longs)), [deque(), deque()]
        list(assign(queue, loads, 2))
        return [[order.key for order in load] for load in loads]

    assert dealt(*[False] * 9) == [[0, 2], [1, 3]]
    assert dealt(True, *[False] * 8) == [[0], [1, 2]]
    assert dealt(*[False] * 4) == [[0], [1]]


def test_a_failure_loses_no_result_and_a_second_session_does_only_the_rest(tmp_path):
    run = make_run(tmp_path)

    def fail_late(work):
        if len(first.seen) == 10:
            raise NumericalError("a chain blew up")
        return finished(work.task).result

    first, second = Scripted(fail_late), Scripted(lambda work: finished(work.task).result)
    with pytest.raises(NumericalError):
        first.drive(run)
    assert run.results().done == {work.task.id for work in first.seen[:9]}
    second.drive(run)
    assert sorted(work.task for work in first.seen[:9] + second.seen) == list(run.plan.tasks)


def test_a_checkpoint_goes_straight_back_out_and_outlives_the_driver(tmp_path):
    run = make_run(tmp_path)

    def stop_at_half(work):
        if work.checkpoint:
            raise KeyboardInterrupt
        return Checkpoint(work.task.id, 0.5, {})

    first, second = Scripted(stop_at_half), Scripted(lambda work: finished(work.task).result)
    with pytest.raises(KeyboardInterrupt):
        first.drive(run)
    second.drive(run)
    assert first.seen[0].task == first.seen[1].task == second.seen[0].task
    assert second.seen[0].checkpoint.progress == 0.5


def test_a_signal_during_a_write_waits_for_it(tmp_path):
    run, reached = make_run(tmp_path), []

    def on_store():
        os.kill(os.getpid(), signal.SIGTERM)
        reached.append(True)

    with pytest.raises(KeyboardInterrupt):
        Scripted(lambda work: finished(work.task).result).drive(run, on_store)
    assert reached == [True]
    assert len(run.results().done) == 1
