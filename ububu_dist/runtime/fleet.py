"""The actors of a run: as many as the cluster can hold, replaced when they die."""

import math
import sys
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any

import ray
from ray.exceptions import RayError

from ububu_dist.base.notices import Notice
from ububu_dist.base.text import last_line
from ububu_dist.errors import InputError, UbubuError, install_remedy
from ububu_dist.job.options import Resources
from ububu_dist.runtime.environment import seconds_setting, worker_environment
from ububu_dist.runtime.pool import Order
from ububu_dist.runtime.session import Session
from ububu_dist.runtime.worker import Greeting, Worker

_SURVEY_SECONDS = 1.0
_SLOW_START_SECONDS = 30.0
_PATIENCE_SECONDS = 600.0
_GROW_AFTER_SECONDS = 60.0  # a shorter run would end before a new node came
_TASKS_PER_NEW_WORKER = 8
_MOST_PENDING = 1024
_MOST_FAILED_STARTS = 5
_MOST_GPU_FAULTS = 2  # in a row. A new process clears most CUDA errors, so one fault gets a retry.
_SHORT_MEMORY = 0.5  # warn if a worker gets less than this fraction of its usual GPU memory
_ACTOR = ray.remote(Worker)


@dataclass(eq=False)
class Member:
    actor: Any
    greeting: Greeting
    strikes: int = 0  # the faults of its GPU when the worker started; 0 once it finishes some work
    received: dict[str, ray.ObjectRef] = field(default_factory=dict)
    orders: deque[Order] = field(default_factory=deque)  # sent and not yet answered, oldest first
    replies: deque[ray.ObjectRef] = field(default_factory=deque)

    @property
    def seat(self) -> tuple[str, str]:
        """The worker's node id and GPU id. The GPU id is empty on a CPU."""
        return self.greeting.node_id, self.greeting.place.gpu


class Fleet:
    def __init__(self, session: Session, resources: Resources, say: Callable[[str], None]) -> None:
        self._session, self._resources, self._say = session, resources, say
        self._patience = seconds_setting("UBUBU_WAIT_SECONDS", _PATIENCE_SECONDS)
        self._gpus = resources.gpus_per_worker or 0.0
        self._settled = resources.gpus_per_worker is not None
        self._capacity = 0
        self._failed_starts = 0
        self._said: set[str] = set()
        self._began, self._waited = time.monotonic(), 0.0
        self._surveyed_at = -math.inf
        self._faults: Counter[tuple[str, str]] = Counter()  # by GPU, since its last success
        self._last_fault = ""
        self._benched: list[Member] = []  # idle actors on failing GPUs, so that Ray starts no other there
        self.pending: dict[ray.ObjectRef, Any] = {}  # actors that are starting, by their awaited `Greeting`
        self.members: list[Member] = []
        self.notices: tuple[Notice, ...] = ()

    @property
    def expected(self) -> int:
        return max(self._wanted(0) - len(self._benched), 1)

    def maintain(self, backlog: int) -> None:
        """Request the missing actors. An actor that Ray cannot place makes the autoscaler add a node."""
        now = time.monotonic()
        if now - self._surveyed_at < _SURVEY_SECONDS:
            return
        # Time in which the driver was busy elsewhere, and admitted no worker, does not count as waiting.
        self._waited = 0 if self.members else self._waited + min(now - self._surveyed_at, 2 * _SURVEY_SECONDS)
        self._surveyed_at = now
        self._survey()
        self._require_a_sound_gpu()
        wanted = self._wanted(backlog)
        wanted = min(wanted, max(wanted, self._capacity) - len(self._benched))
        missing = min(wanted - len(self.members), self._capacity + _MOST_PENDING)
        for _ in range(missing - len(self.pending)):
            self._hire()
        while len(self.pending) > max(missing, 0):
            ray.kill(self.pending.popitem()[1])
        self._explain_shortage(self._waited)

    def admit(self, greeting: ray.ObjectRef) -> None:
        actor = self.pending.pop(greeting)
        try:
            member = Member(actor, ray.get(greeting))
        except RayError as error:
            ray.kill(actor)
            self._failed_starts += 1
            if self._failed_starts >= _MOST_FAILED_STARTS and not self.members:
                raise UbubuError(
                    f"Workers fail as they start: {last_line(error)}. Check that every node has the same "
                    "versions of ububu-dist's dependencies, and enough memory."
                ) from error
            return
        self._failed_starts, self._settled = 0, True
        node, _, _, gpu = member.greeting.place
        member.strikes = self._faults[member.seat]
        if member.strikes >= _MOST_GPU_FAULTS:
            self._benched.append(member)
            self._say_once(f"GPU {gpu} on {node} keeps failing, and gets no more work. Try `ububu doctor`.")
            return
        self.members.append(member)
        if self._gpus and member.greeting.platform != "gpu":
            self._notify(
                "cpu-fallback",
                f"A worker on {node} holds a GPU but JAX computes on its CPU. Install ububu-dist[cuda] and "
                "the NVIDIA driver there, or set gpus_per_worker = 0.",
            )
        elif member.greeting.memory_share < _SHORT_MEMORY:
            self._say_once(
                f"Another process holds most of GPU {gpu} on {node}, so its worker's batches may be narrow. "
                "If that is this script, set XLA_PYTHON_CLIENT_PREALLOCATE=false before it imports JAX."
            )

    def retire(self, member: Member, fault: str) -> None:
        self.members.remove(member)
        ray.kill(member.actor)
        if member.greeting.place.gpu:
            # One event kills all the workers that share a GPU, and counts as one fault.
            self._faults[member.seat] = max(self._faults[member.seat], member.strikes + 1)
            self._last_fault = fault

    def credit(self, member: Member) -> None:
        """Clear the count of faults for a worker that has finished some work, and for its GPU."""
        member.strikes = self._faults[member.seat] = 0

    def dismiss(self) -> None:
        for actor in (*self.pending.values(), *(member.actor for member in self.members + self._benched)):
            ray.kill(actor)
        self.pending, self.members, self._benched = {}, [], []

    def _require_a_sound_gpu(self) -> None:
        if self._benched and len(self._benched) >= self._capacity and not self.members:
            raise UbubuError(
                f"Every GPU has failed {_MOST_GPU_FAULTS} times in a row, last in {self._last_fault}. "
                "Check them with `ububu doctor`. If they are sound, look for a crash in the model with "
                "--inline."
            )

    def _survey(self) -> None:
        alive = {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}
        nodes, self._benched = alive.values(), [each for each in self._benched if each.seat[0] in alive]
        gpus = sum(int(node.get("GPU", 0)) for node in nodes)
        # GPU nodes may join after the head, and after the driver.
        if gpus and not self._settled and self._can_use_gpus():
            self.dismiss()
            self._gpus, self._settled = 1.0, True
        cores = sum(int(node.get("CPU", 0)) for node in nodes)
        self._capacity = gpus * int(1 / self._gpus + 1e-9) if self._gpus else cores
        if self._session.is_private and not self._capacity:
            raise InputError(
                f"gpus_per_worker = {self._gpus:g}, but Ray finds no GPU on this machine. Set it to 0, or "
                "give the --address of a cluster that has GPUs."
            )

    def _can_use_gpus(self) -> bool:
        """Whether JAX can use the GPUs that Ray counts. It cannot use Apple's, or NVIDIA's without CUDA."""
        if sys.platform == "darwin":
            return False
        if self._session.is_private and find_spec("jax_plugins") is None:
            message = "This machine has a GPU, but JAX has no CUDA, so the run is on its cores."
            self._notify("cpu-fallback", f"{message} {install_remedy('cuda')}")
            return False
        return True

    def _wanted(self, backlog: int) -> int:
        asked = self._resources.workers
        if self._session.is_private:
            return min(asked or self._capacity, self._capacity)
        lasting = time.monotonic() - self._began > _GROW_AFTER_SECONDS
        spare = min(self._capacity, backlog // _TASKS_PER_NEW_WORKER - self._capacity) if lasting else 0
        return asked or max(self._capacity + max(spare, 0), 1)

    def _hire(self) -> None:
        variables = worker_environment(self._gpus)
        # A shared cluster may reuse a process that has already started JAX. A `runtime_env` prevents that.
        fresh = {} if self._session.is_private else {"runtime_env": {"env_vars": variables}}
        options = {"num_cpus": 0 if self._gpus else 1, "num_gpus": self._gpus, **fresh}
        actor: Any = _ACTOR.options(**options).remote(self._session.callers_environment | variables)
        self.pending[actor.greet.remote()] = actor

    def _explain_shortage(self, waited: float) -> None:
        need = f"{self._gpus:g} GPU" if self._gpus else "1 CPU"
        asked = self._resources.workers or 1
        if waited > self._patience:
            raise UbubuError(
                f"No worker has started in {waited:.0f} s: each needs {need}, and the cluster has none free. "
                "Add nodes or change gpus_per_worker; UBUBU_WAIT_SECONDS sets how long to wait."
            )
        if not self._capacity or waited > _SLOW_START_SECONDS:
            self._say_once(
                f"Waiting for a worker: each needs {need}, and the cluster has none free. Add nodes or "
                f"change gpus_per_worker. The run stops if none starts within {self._patience:.0f} s."
            )
        elif asked > self._capacity:
            more = "" if self._session.is_private else " The rest start if nodes join."
            self._say_once(
                f"There is room for only {self._capacity} of {asked} workers at {need} each.{more}"
            )

    def _notify(self, code: str, message: str) -> None:
        if code not in (notice.code for notice in self.notices):
            self.notices += (Notice(code, message),)
            self._say(str(self.notices[-1]))

    def _say_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            self._say(message)
