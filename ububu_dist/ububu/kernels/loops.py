"""Cuts a schedule's events into loops whose actions and lengths are fixed at compile time.

On a GPU every branch, and every loop of unknown length, waits for the host. So the host, which knows the
schedule, makes those choices in advance, and queues the compiled loops without reading any result.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ububu_dist.ububu.kernels.schedule import Action

# Iterations of a loop: enough that the host's work per call is small beside the kernel launches. Leftover
# events run one at a time, which wastes no step. Each further loop length would need its own compilation.
_TRIPS = 16


class Loop(NamedTuple):
    cycle: tuple[Action, ...]
    trips: int

    @property
    def events(self) -> int:
        return len(self.cycle) * self.trips


def cut_into_loops(actions: np.ndarray, rungs: int) -> Iterator[Loop]:
    """Yield loops that perform `actions` in order. Few distinct loops are used, so few are compiled."""
    codes, at = actions.astype(np.uint8).tobytes(), 0
    while at < len(codes):
        first = Action(codes[at])
        # Without control variates, each step of a lone rung is followed by an observation.
        cycles = [(first,)] + ([(first, Action.OBSERVE)] if rungs == 1 else [])
        repeated = (Loop(cycle, _TRIPS) for cycle in cycles if codes.startswith(bytes(cycle) * _TRIPS, at))
        loop = next(repeated, Loop((first,), 1))
        at += loop.events
        yield loop
