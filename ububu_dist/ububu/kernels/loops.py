"""A schedule's events, cut into loops whose actions and lengths are fixed when they are compiled.

On a GPU every branch, and every loop of unknown length, waits for the host. So the host, which knows the
schedule, makes those choices ahead: it queues one compiled loop after another and reads nothing in between.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ububu_dist.ububu.kernels.schedule import Action

# Enough that the host's work on a call is small beside the launches of its kernels. A stretch ends in
# single events, which waste no step; more lengths would each have to be compiled.
_TRIPS = 16


class Loop(NamedTuple):
    cycle: tuple[Action, ...]
    trips: int

    @property
    def events(self) -> int:
        return len(self.cycle) * self.trips


def cut_into_loops(actions: np.ndarray, rungs: int) -> Iterator[Loop]:
    """Loops that take these actions in order, from a small set so that few are compiled."""
    codes, at = actions.astype(np.uint8).tobytes(), 0
    while at < len(codes):
        first = Action(codes[at])
        # Without control variates, each step of a lone rung is followed by an observation.
        cycles = [(first,)] + ([(first, Action.OBSERVE)] if rungs == 1 else [])
        repeated = (Loop(cycle, _TRIPS) for cycle in cycles if codes.startswith(bytes(cycle) * _TRIPS, at))
        loop = next(repeated, Loop((first,), 1))
        at += loop.events
        yield loop
