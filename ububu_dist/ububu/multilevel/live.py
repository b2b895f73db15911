"""The estimate while a run is going."""

import numpy as np

from ububu_dist.ububu.multilevel.moments import FIELDS, Moments, merge
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.records import Readout, TaskResult
from ububu_dist.ububu.multilevel.reducer import Estimates, estimates

_LIVE_BYTES = 32 << 20


class LiveReducer:
    """The estimate so far, from results in any order.

    Results are held until all earlier replicates are complete. To bound the memory for them, a large run
    follows only the evenly spaced outputs in `watched`. The final reduction covers all outputs.
    """

    def __init__(self, plan: Plan, readout: Readout) -> None:
        outputs = len(readout.centre)
        shape = (len(plan.terms), plan.settings.replicates)
        affordable = max(_LIVE_BYTES // (8 * len(FIELDS) * shape[0] * shape[1]), 1)
        self.watched = np.unique(np.linspace(0, outputs - 1, min(outputs, affordable)).round().astype(int))
        self.replicates = 0
        self._plan = plan
        self._readout = readout
        self._rows = {term.name: row for row, term in enumerate(plan.terms)}
        self._copies = np.array([[term.copies] for term in plan.terms])
        self._sizes = np.zeros(shape, np.int64)
        self._waiting = np.zeros((*shape, len(FIELDS), len(self.watched)))
        self._pooled: list[Moments | None] = [None] * shape[0]

    def add(self, result: TaskResult) -> None:
        row = self._rows[self._plan.tasks[result.task].term.name]
        moments = result.moments[:, :, self.watched]
        earlier = self._sizes[row, result.replicates]
        for at in np.flatnonzero(earlier):
            before = Moments(earlier[at], self._waiting[row, result.replicates[at]])
            moments[at] = merge(before, Moments(result.sizes[at], moments[at])).values
        self._waiting[row, result.replicates] = moments
        self._sizes[row, result.replicates] += result.sizes

    def estimates(self) -> Estimates:
        """Update `self.replicates` to the complete prefix, and estimate the `watched` outputs from it."""
        complete = (self._sizes[:, self.replicates :] == self._copies).all(axis=0)
        ready = slice(self.replicates, self.replicates + int(np.append(complete, False).argmin()))
        if ready.stop > ready.start:
            self._pooled = [
                merge(pooled, Moments.pooled(sizes[ready], waiting[ready]))
                for pooled, sizes, waiting in zip(self._pooled, self._sizes, self._waiting, strict=True)
            ]
            self.replicates = ready.stop
        pooled = [term for term in self._pooled if term is not None]
        return estimates(pooled, self._readout.centre[self.watched], self._readout.floor[self.watched])
