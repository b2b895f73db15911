"""The pool of Ray actors. Work that a dead worker held goes back to the front of the queue, unchanged."""

import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import ray
from ray.exceptions import RayError, RayTaskError

from ububu_dist.base.devices import Device
from ububu_dist.base.text import last_line
from ububu_dist.errors import UbubuError
from ububu_dist.job.options import Resources
from ububu_dist.runtime.fleet import Fleet, Member
from ububu_dist.runtime.ordering import assign
from ububu_dist.runtime.pool import DeviceFault, Done, Order, Place, T, Workers
from ububu_dist.runtime.session import Session, keeping_sigterm
from ububu_dist.runtime.worker import Reply

if TYPE_CHECKING:
    from ububu_dist.ububu.worker.engine import Engine

_POLL_SECONDS = 0.25
_MOST_DEATHS = 4  # of workers that run one order, before the run stops; each GPU counts once
_MOST_DEATHS_ON_GPUS = 16  # the limit with repeats counted; only work that fails on healthy GPUs reaches it
_STRAGGLER_SECONDS = 60.0  # how long `each` waits for another worker after the latest one started


class _Snapshot:
    """A value's state, taken now so that another thread can pickle it. It unpickles as the value itself."""

    def __init__(self, value: Any) -> None:
        self._recipe = object.__new__, (type(value),), value.__getstate__()

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe


class RayPool(Workers):
    def __init__(self, session: Session, resources: Resources, say: Callable[[str], None]) -> None:
        self._session, self._say = session, say
        self._fleet = Fleet(session, resources, say)
        self._shared: dict[str, ray.ObjectRef] = {}
        self._deaths: dict[int, list[tuple[str, str]]] = defaultdict(list)  # by order key: each node and GPU
        self._abandoned: set[ray.ObjectRef] = set()

    def __enter__(self) -> "RayPool":
        return self

    def __exit__(self, *_: object) -> None:
        if not self._session.is_private:
            self._fleet.dismiss()

    def start(self) -> None:
        self._session.connect()
        self._fleet.maintain(0)

    def share(self, key: str, value: Any) -> None:
        self.start()
        self._shared.pop(key, None)  # a later worker receives values in the order they were last shared
        self._shared[key] = ray.put(value)

    @contextmanager
    def sharing(self, key: str, value: Any) -> Iterator[None]:
        """During the `with` block, a thread connects to Ray, starts the workers and sends them the value."""
        wanted, snapshot = threading.Event(), _Snapshot(value)

        def start_workers() -> None:
            self.share(key, snapshot)
            while self._fleet.pending and not wanted.is_set():
                self._admit()
                for member in self._fleet.members:
                    self._deliver(member)

        with keeping_sigterm(), ThreadPoolExecutor(1) as background:
            started = background.submit(start_workers)
            try:
                yield
            finally:
                wanted.set()
            started.result()  # if this wait is interrupted, the thread is still joined before Ray stops

    def prepare(self, work: Callable[["Engine"], Any]) -> None:
        self.wait()
        self._admit(patience=0)
        for member in self._fleet.members:
            self._deliver(member)
            member.actor.prepare.remote(work)

    def device(self) -> Device:
        self.wait()
        devices = (member.greeting.device for member in self._fleet.members)
        return max(devices, key=lambda device: (device.is_gpu, device.memory))

    def expected(self) -> int:
        self.wait()
        self._fleet.maintain(0)
        return self._fleet.expected

    def wait(self) -> None:
        """Return once there is a worker."""
        self._session.connect()
        while not self._fleet.members:
            self._admit()

    def each(self, work: Callable[["Engine"], T]) -> list[tuple[Place, T | Exception]]:
        members, deadline = 0, 0.0
        while self.expected() > len(self._fleet.members):
            if members < len(self._fleet.members):
                members, deadline = len(self._fleet.members), time.monotonic() + _STRAGGLER_SECONDS
            if time.monotonic() > deadline:
                break
            self._admit()
        answers = [(member.greeting.place, member.actor.run.remote(work)) for member in self._fleet.members]
        return [(place, _value_or_failure(answer)) for place, answer in answers]

    def _admit(self, patience: float = _POLL_SECONDS) -> None:
        self._fleet.maintain(0)
        if error := self._collect(deque(), patience)[1]:
            raise error

    def stream(self, queue: deque[Order]) -> Iterator[list[Done]]:
        self._session.connect()
        self._deaths.clear()
        try:
            while queue or any(member.orders for member in self._fleet.members):
                self._fleet.maintain(len(queue))
                self._send(queue)
                done, error = self._collect(queue)
                yield done
                if error is not None:
                    raise error
        finally:
            self._abandoned |= {reply for member in self._fleet.members for reply in member.replies}

    def _send(self, queue: deque[Order]) -> None:
        members = self._fleet.members
        for at, order in assign(queue, [member.orders for member in members], len(members)):
            member = members[at]
            self._deliver(member)
            member.replies.append(member.actor.run.remote(order.work))

    def _deliver(self, member: Member) -> None:
        for key, value in self._shared.items():
            if member.received.get(key) != value:
                member.actor.receive.remote(key, [value])
                member.received[key] = value

    def _collect(
        self, queue: deque[Order], patience: float = _POLL_SECONDS
    ) -> tuple[list[Done], Exception | None]:
        """Return the finished orders and the first failure together, so that neither hides the other."""
        fleet = self._fleet
        busy = {member.replies[0]: member for member in fleet.members if member.replies}
        done: list[Done] = []
        failure: Exception | None = None
        for ready in _ready([*fleet.pending, *busy], patience):
            try:
                if ready in busy:
                    done += self._answer(busy[ready], queue)
                else:
                    fleet.admit(ready)
            except (UbubuError, RayTaskError) as error:
                failure = failure or error
        self.size, self.notices = len(fleet.members), fleet.notices
        return done, failure

    def _answer(self, member: Member, queue: deque[Order]) -> list[Done]:
        order, answer = member.orders.popleft(), member.replies.popleft()
        if answer in self._abandoned:
            self._abandoned.remove(answer)
            return []
        try:
            reply: Reply = ray.get(answer)
        except RayTaskError:
            raise  # the work itself raised, so a retry would fail too
        except RayError as error:
            return self._lose(member, order, error, queue)
        if isinstance(reply.error, DeviceFault):
            return self._lose(member, order, reply.error, queue)
        if reply.error is not None:
            raise reply.error
        self._fleet.credit(member)
        self._deaths.pop(order.key, None)
        return [Done(order.key, reply.value, member.greeting.place, reply.start, reply.end)]

    def _lose(self, member: Member, order: Order, error: Exception, queue: deque[Order]) -> list[Done]:
        self._fleet.retire(member, f"{order.label}: {last_line(error)}")
        queue.extendleft(reversed([order, *member.orders]))
        try:
            self._count_death(member, order, error)
        except UbubuError as cause:
            if not order.may_kill:
                raise
            return [Done(queue.popleft().key, cause, member.greeting.place, time.time(), time.time())]
        return []

    def _count_death(self, member: Member, order: Order, error: Exception) -> None:
        deaths = self._deaths[order.key]
        if not getattr(error, "preempted", False):
            deaths.append(member.seat)
        # Ray may notice a node's loss only after its workers', so earlier deaths are checked again.
        alive = {node["NodeID"] for node in ray.nodes() if node["Alive"]}
        seats = [(node, gpu) for node, gpu in deaths if node in alive]
        # One bad GPU can kill any number of workers, so each GPU counts once.
        witnesses = len(set(seats)) if member.greeting.place.gpu else len(seats)
        if witnesses >= _MOST_DEATHS or len(seats) >= _MOST_DEATHS_ON_GPUS:
            raise UbubuError(
                f"{len(seats)} workers have died while running {order.label}, so it is probably the cause "
                f"(last: {last_line(error)}). Give each worker more memory by using fewer, or look for "
                "a crash in the model with --inline."
            ) from error
        self._say(f"Lost the worker {member.greeting.place.worker}; {order.label} will run again.")


def _value_or_failure(answer: ray.ObjectRef) -> Any:
    try:
        reply: Reply = ray.get(answer)
    except RayError as error:
        return error
    return reply.error or reply.value


def _ready(references: list[ray.ObjectRef], patience: float) -> list[ray.ObjectRef]:
    """All the references that are ready, after waiting up to `patience` seconds for the first."""
    if not references:
        time.sleep(patience)
        return []
    ready, waiting = ray.wait(references, timeout=patience)
    if ready and waiting:
        ready += ray.wait(waiting, num_returns=len(waiting), timeout=0)[0]
    return ready
