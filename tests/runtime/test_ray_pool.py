"""The pool itself, on one private Ray."""

import os
import signal
import threading
import time
from functools import partial

import numpy as np
import pytest
import ray

from benchmarks.harness import wait_until
from tests import tall_models
from ububu_dist.density.model import Model
from ububu_dist.density.rows.passes import Passes
from ububu_dist.density.rows.target import RowsTarget
from ububu_dist.density.traced.host import HostModel
from ububu_dist.density.traced.target import Target
from ububu_dist.errors import NumericalError, UbubuError
from ububu_dist.inference.surrogates import on_pool
from ububu_dist.job.options import Resources
from ububu_dist.runtime.launch import Where, open_pool


@pytest.fixture(scope="module")
def pool():
    before = dict(os.environ)
    with open_pool(Where(address="local"), Resources(workers=2), print) as opened:
        opened.wait()
        yield opened
    assert not ray.is_initialized()
    assert os.environ.get("http_proxy") == before.get("http_proxy")


def count_calls(file):
    def count():
        with open(file, "a") as stream:
            stream.write("x")
        return os.path.getsize(file)

    return count


def test_results_come_back_in_order_from_workers_with_one_thread_and_no_proxy(pool):
    works = [lambda _, n=n: (time.sleep(0.2 * (n == 0)), n)[1] for n in range(6)]
    assert pool.map(works) == list(range(6))
    seen = pool.map([lambda _: (os.environ["NPROC"], os.environ.get("http_proxy"))])
    assert seen == [("1", os.environ.get("http_proxy"))]


def test_workers_share_a_pass_over_the_rows_and_give_the_same_sums(pool, monkeypatch):
    monkeypatch.setattr("ububu_dist.density.rows.passes._STRETCH_BLOCKS", 1)
    target = RowsTarget(HostModel(tall_models.built(tall_models.centred_columns, 20_000)))
    pool.share("target", target)
    theta = target.shared_rows(target.start[None] + 0.1)[1][0]
    there, here = (Passes(target, run).derivatives(theta) for run in (partial(on_pool, pool), None))
    np.testing.assert_allclose(there.columns, here.columns, rtol=1e-12)


def test_workers_run_at_the_drivers_priority(pool):
    assert pool.map([lambda _: os.nice(0)]) == [os.nice(0)]


def test_each_reaches_every_worker_once_and_gives_failures_as_values(pool):
    assert len({pid for _, pid in pool.each(lambda _: os.getpid())}) == pool.expected()
    assert all("ZeroDivision" in str(found) for _, found in pool.each(lambda _: 1 / 0))


def test_an_expected_failure_is_raised_once_and_the_pool_goes_on(pool, tmp_path):
    count = count_calls(tmp_path / "calls")

    def fail(_):
        count()
        raise NumericalError("blew up")

    with pytest.raises(NumericalError, match=r"^blew up$"):
        pool.map([fail, lambda _: time.sleep(0.5) or "stale"])
    assert pool.map([lambda _: 0, lambda _: 1]) == [0, 1]
    assert (tmp_path / "calls").read_text() == "x"


def test_work_that_keeps_killing_workers_is_named_and_their_successors_get_what_was_shared(pool, tmp_path):
    pool.share("readout", "shared")
    count = count_calls(tmp_path / "calls")
    with pytest.raises(UbubuError, match="4 workers have died while running pilot call 0"):
        pool.map([lambda _: os._exit(count())])
    assert pool.map([lambda engine: os._exit(1) if count() == 5 else engine.readout]) == ["shared"]


def test_a_session_that_the_caller_has_is_used_and_left_running(pool):
    wait_until(lambda: pool.map([id]) and pool.size == ray.cluster_resources()["CPU"], "the pool was whole")
    pool._fleet.dismiss()

    class NeedsAMissingPackage:
        def __reduce__(self):
            return __import__, ("not_installed_on_this_node",)

    with open_pool(Where(), Resources(workers=1), print) as inner:
        session = ray.get_runtime_context().get_job_id()
        assert inner.map([lambda _: ray.get_runtime_context().get_job_id()]) == [session]
        inner.share("readout", NeedsAMissingPackage())
        with pytest.raises(UbubuError, match=r"cannot load the readout.*not_installed_on_this_node"):
            inner.map([id])
    assert ray.is_initialized()


def test_prepared_work_comes_first_on_every_worker_and_its_failure_is_nobodys(pool):
    pool.each(id)
    pool.prepare(lambda engine: setattr(engine, "prepared", True))
    pool.prepare(lambda _: 1 / 0)
    assert [found for _, found in pool.each(lambda engine: engine.prepared)] == [True] * pool.expected()


def test_a_value_shared_in_the_background_arrives_as_it_was_when_that_began(pool):
    target = Target(Model(lambda x: -x @ x, np.ones(2)))
    with pool.sharing("target", target):
        target.start = np.zeros(2)
    assert pool.map([lambda engine: engine.model.start.tolist()]) == [[1, 1]]


def test_an_interrupt_does_not_leave_the_thread_that_starts_the_workers_behind(pool, monkeypatch):
    finished = []

    def slowly(*_):
        time.sleep(0.5)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.5)
        finished.append(True)

    monkeypatch.setattr(pool, "share", slowly)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), pool.sharing("value", 1):
            pass
    finally:
        signal.signal(signal.SIGINT, previous)
    assert finished
