"""Chooses the order in which the entries of the discrete parameters are summed out.

Entries that share a term, directly or through others, form a *component*. A component is summed by one sweep
over its entries, as in the forward algorithm of a hidden Markov model. The sweep holds a table with one axis,
or *slot*, for each entry that a later term still reads. Each step sums out one slot, gives that slot to the
next entry, and adds the terms that the new entry completes. Components with the same slots run together.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ububu_dist.data.table import listed
from ububu_dist.frontends.discrete.dependence import WIDEST
from ububu_dist.frontends.discrete.joint import UnsummableError

MOST_COMBINATIONS = 1 << 16  # in one table
MOST_TERMS = 50_000_000  # for one evaluation of the density: 400 MB for each array of one chain


class Support(NamedTuple):
    """A discrete parameter, each of whose entries is one of the integers in `values`."""

    shape: tuple[int, ...]
    values: range

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Placement(NamedTuple):
    """Where some elements of a flattened array are in a sweep. They are int32, to suit either precision."""

    elements: np.ndarray
    cells: np.ndarray  # step * components + component
    slots: np.ndarray  # for a term, the slot of its last entry


class SumSweep(NamedTuple):
    """The sums over a batch of components."""

    sizes: tuple[int, ...]  # the number of values in each slot
    freed: np.ndarray  # [steps - 1, components]: the slot that is summed out before each later step
    entries: dict[str, Placement]  # of each discrete parameter
    terms: dict[str, Placement]  # of each array of terms
    excess: float  # the log of the factor that comes from summing over slots that hold no entry

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of steps and of components."""
        return len(self.freed) + 1, self.freed.shape[1]

    @property
    def work(self) -> int:
        return math.prod(self.sizes) * max(
            math.prod(self.shape), sum(len(each.cells) for each in self.terms.values())
        )


def plan_sweeps(supports: Mapping[str, Support], scopes: Mapping[str, np.ndarray]) -> list[SumSweep]:
    """The cheapest sweeps among a few orders of the entries.

    Args:
        supports: The discrete parameters, in the order in which `scopes` numbers their entries.
        scopes: For each array of terms, the entries that each term reads, [terms, width], padded with -1.

    Raises:
        UnsummableError: The sum has too many terms.
    """
    graph = _Entries(supports, scopes)
    for name, scope in scopes.items():
        combinations = np.where(scope < 0, 1.0, graph.sizes[scope]).prod(axis=1)
        if scope.shape[1] >= WIDEST or combinations.max(initial=0) > MOST_COMBINATIONS:
            widest = scope[combinations.argmax()]
            cause = f'one term of "{name}" depends on more than {MOST_COMBINATIONS:,} combinations of values'
            raise _too_many(graph.names(widest[widest >= 0]), cause)
    found = [sweeps for order in graph.orders() if (sweeps := graph.sweeps(order)) is not None]
    if not found:
        largest = np.flatnonzero(graph.components == np.bincount(graph.components).argmax())
        cause = f"the entries are linked so that a step needs more than {MOST_COMBINATIONS:,} combinations"
        raise _too_many(graph.names(largest), cause)
    best = min(found, key=lambda sweeps: sum(each.work for each in sweeps))
    if (work := sum(each.work for each in best)) > MOST_TERMS:
        names = list(max(best, key=lambda each: each.work).entries)
        raise _too_many(names, f"the sum has {work:,} terms, and the limit is {MOST_TERMS:,}")
    return best


def _too_many(names: list[str], cause: str) -> UnsummableError:
    return UnsummableError(
        f"The discrete {listed(names)} cannot be summed out: {cause}. Allow fewer values, make each term "
        "depend on only a few entries, or use a continuous parameter, such as a shrinkage prior for "
        "indicators."
    )


class _Entries:
    """The entries of all the discrete parameters, and the terms that link them."""

    def __init__(self, supports: Mapping[str, Support], scopes: Mapping[str, np.ndarray]) -> None:
        self.supports, self.scopes = supports, scopes
        counts = [each.size for each in supports.values()]
        self.owners = np.repeat(np.arange(len(counts)), counts)
        self.sizes = np.array([len(each.values) for each in supports.values()])[self.owners]
        self.starts = np.cumsum([0, *counts])
        pairs = [
            np.stack(np.broadcast_arrays(each, each.max(axis=1, initial=-1)[:, None]))[:, each >= 0]
            for each in scopes.values()
        ]
        one, other = np.concatenate(pairs, axis=1)
        links = coo_array((np.ones(len(one), bool), (one, other)), shape=(len(self.owners),) * 2)
        self.components = connected_components(links, directed=False)[1]

    def names(self, entries: np.ndarray) -> list[str]:
        return [list(self.supports)[owner] for owner in np.unique(self.owners[entries])]

    def orders(self) -> Iterator[np.ndarray]:
        """Orders of the entries within components: the model's, and two that interleave its parameters."""
        natural = np.arange(len(self.owners))
        tried = [np.lexsort((natural, self.components))]
        yield tried[0]
        transposed = [
            np.arange(each.size).reshape(each.shape[::-1]).T.ravel() for each in self.supports.values()
        ]
        groups = self.components.astype(np.int64) * len(self.supports) + self.owners
        for positions in (natural, np.concatenate(transposed)):
            ranked = np.lexsort((positions, groups))
            first, end = (np.searchsorted(groups[ranked], groups[ranked], side) for side in ("left", "right"))
            shares = ((natural - first) / (end - first))[np.argsort(ranked)]
            order = np.lexsort((self.owners, shares, self.components))
            if not any(np.array_equal(order, each) for each in tried):
                tried.append(order)
                yield order

    def sweeps(self, order: np.ndarray) -> list[SumSweep] | None:
        """The sweeps that take the entries in this order; or None if a table would be too large."""
        times = np.append(np.argsort(order), -1)  # so that the padding of a scope has the time -1
        completed = {name: times[scope].max(axis=1, initial=-1) for name, scope in self.scopes.items()}
        needed = times.copy()  # the last time at which each entry is read
        for name, scope in self.scopes.items():
            np.maximum.at(needed, scope, completed[name][:, None])
        if (allocated := self._slots(order, needed.tolist())) is None:
            return None
        slots, layouts = allocated
        steps = times[:-1] - np.searchsorted(self.components[order], self.components)
        last = {name: np.append(order, -1)[each] for name, each in completed.items()}
        return [self._sweep(sizes, members, slots, steps, last) for sizes, members in layouts.items()]

    def _slots(
        self, order: np.ndarray, needed: list[int]
    ) -> tuple[np.ndarray, dict[tuple[int, ...], list[int]]] | None:
        """Each entry's slot, and the components that have each list of slot sizes."""
        slots, sizes, components = np.empty(len(order), int), self.sizes.tolist(), self.components.tolist()
        holders: dict[int, list[int]] = {}
        for time, entry in enumerate(order.tolist()):
            held = holders.setdefault(components[entry], [])
            free = (at for at, each in enumerate(held) if needed[each] < time and sizes[each] == sizes[entry])
            slots[entry] = slot = next(free, len(held))
            held[slot : slot + 1] = [entry]
            if math.prod(sizes[each] for each in held) > MOST_COMBINATIONS or len(held) > WIDEST:
                return None
        layouts: dict[tuple[int, ...], list[int]] = {}
        for component, held in holders.items():
            layouts.setdefault(tuple(sizes[each] for each in held), []).append(component)
        return slots, layouts

    def _sweep(
        self,
        sizes: tuple[int, ...],
        members: list[int],
        slots: np.ndarray,
        steps: np.ndarray,
        last: Mapping[str, np.ndarray],
    ) -> SumSweep:
        """The sweep of some components. `last` has the entry that completes each term, or -1."""
        inside, columns = np.isin(self.components, members), np.searchsorted(members, self.components)
        if steps[inside].max() < len(sizes):  # every entry has a slot of its own
            steps = np.zeros_like(steps)
        freed = np.full((steps[inside].max() + 1, len(members)), len(sizes) - 1)
        freed[steps[inside], columns[inside]] = slots[inside]
        cells, included = steps * len(members) + columns, np.append(inside, False)

        def placed(arrays: Mapping[str, np.ndarray]) -> dict[str, Placement]:
            found = {
                name: (np.flatnonzero(included[each]), each[included[each]]) for name, each in arrays.items()
            }
            return {
                name: Placement(*np.array([at, cells[own], slots[own]], np.int32))
                for name, (at, own) in found.items()
                if len(at)
            }

        entries = {name: np.arange(*self.starts[at : at + 2]) for at, name in enumerate(self.supports)}
        logs = np.log(sizes)
        excess = len(members) * logs.sum() + logs[freed[1:]].sum() - np.log(self.sizes[inside]).sum()
        return SumSweep(sizes, freed[1:].astype(np.int32), placed(entries), placed(last), float(excess))
