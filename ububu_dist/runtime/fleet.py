"""The actors of a run: as many as the cluster can hold, replaced when they die."""

import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import ray
from ray.exceptions import RayError

from ububu_dist.errors import InputError, UbubuError
from ububu_dist.job import Resources
from ububu_dist.multilevel.records import Notice
from ububu_dist.runtime.environment import seconds_setting, worker_environment
from ububu_dist.runtime.pool import Order
from ububu_dist.runtime.session import Session
from ububu_dist.runtime.worker import Greeting, Worker, last_line

_SURVEY_SECONDS = 1.0
_SLOW_START_SECONDS = 30.0
_PATIENCE_SECONDS = 600.0
_GROW_AFTER_SECONDS = 60.0  # a shorter run would end before a new node came
_TASKS_PER_NEW_WORKER = 8
_MOST_PENDING = 1024
_MOST_FAILED_STARTS = 5
_ACTOR = ray.remote(Worker)


@dataclass(eq=False)
class Member:
    actor: Any
    greeting: Greeting
    received: dict[str, ray.ObjectRef] = field(default_factory=dict)
    orders: deque[Order] = field(default_factory=deque)  # sent and not yet answered, oldest first
    replies: deque[ray.ObjectRef] = field(default_factory=deque)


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
        self.pending: dict[ray.ObjectRef, Any] = {}  # actors by the greeting that they owe
        self.members: list[Member] = []
        self.notices: tuple[Notice, ...] = ()

    def maintain(self, backlog: int) -> None:
        """Ask for the actors that are missing. One that cannot be placed is the autoscaler's cue."""
        now = time.monotonic()
        if now - self._surveyed_at < _SURVEY_SECONDS:
            return
        # Time in which the driver was busy elsewhere, and admitted nobody, does not count as waiting.
        self._waited = 0 if self.members else self._waited + min(now - self._surveyed_at, 2 * _SURVEY_SECONDS)
        self._surveyed_at = now
        self._survey()
        missing = min(self._wanted(backlog) - len(self.members), self._capacity + _MOST_PENDING)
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
        self.members.append(member)
        if self._gpus and member.greeting.platform != "gpu" and not self.notices:
            message = (
                f"A worker on {member.greeting.place.node} holds a GPU but JAX computes on its CPU. Install "
                "ububu-dist[cuda] and the NVIDIA driver there, or set gpus_per_worker = 0."
            )
            self.notices = (Notice("cpu-fallback", message),)
            self._say(str(self.notices[0]))

    def retire(self, member: Member) -> None:
        self.members.remove(member)
        ray.kill(member.actor)

    def dismiss(self) -> None:
        for actor in (*self.pending.values(), *(member.actor for member in self.members)):
            ray.kill(actor)
        self.pending, self.members = {}, []

    def _survey(self) -> None:
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        gpus = sum(int(node.get("GPU", 0)) for node in nodes)
        if gpus and not self._settled:  # GPU nodes may join after the head, and after the driver
            self.dismiss()
            self._gpus, self._settled = 1.0, True
        cores = sum(int(node.get("CPU", 0)) for node in nodes)
        self._capacity = gpus * int(1 / self._gpus + 1e-9) if self._gpus else cores
        if self._session.is_private and not self._capacity:
            raise InputError(
                f"gpus_per_worker = {self._gpus:g}, but Ray finds no GPU on this machine. Set it to 0, or "
                "give the --address of a cluster that has GPUs."
            )

    def _wanted(self, backlog: int) -> int:
        asked = self._resources.workers
        if self._session.is_private:
            return min(asked or self._capacity, self._capacity)
        lasting = time.monotonic() - self._began > _GROW_AFTER_SECONDS
        spare = min(self._capacity, backlog // _TASKS_PER_NEW_WORKER - self._capacity) if lasting else 0
        return asked or max(self._capacity + max(spare, 0), 1)

    def _hire(self) -> None:
        variables = worker_environment(self._gpus)
        # A shared cluster may offer a process that has already started JAX; its own variables rule that out.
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

    def _say_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            self._say(message)
