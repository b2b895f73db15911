"""An order in which to eliminate a sparse matrix's coordinates: in rounds, and then as one dense block.

No two members of a round are neighbours, so a triangular solve takes each round at once. This is multiple
minimum degree (Liu, 1985) with a loose bound on the degree, which keeps the rounds few: on a series it is
cyclic reduction. Orderings that only reduce the fill would take a round for each point of a series.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

_DENSE, _FEW = 0.5, 32  # the remainder is a dense block once it is this full, or has this few coordinates
_SLACK = 2.0  # a round may take degrees up to this many times the least, or else up to the median
MOST_ENTRIES = 1 << 24  # of the factor. Each takes about 100 bytes.


class Elimination(NamedTuple):
    """Coordinates are numbered in `order`. Each entry of the factor joins an earlier and a later one."""

    order: np.ndarray
    ends: np.ndarray  # of the rounds
    earlier: np.ndarray  # ascending
    later: np.ndarray

    @property
    def sparse_size(self) -> int:
        return int(self.ends.max(initial=0))


def eliminate(pattern: sparse.csr_array) -> Elimination | None:
    """Order the coordinates of a symmetric `pattern`. Returns None if the factor would be too large."""
    graph, left = pattern, np.arange(pattern.shape[0])
    rounds, pairs, entries = [], [np.zeros((2, 0), int)], 0
    while len(left) > _FEW and graph.nnz < _DENSE * len(left) ** 2:
        chosen = _independent(graph)
        joins = graph[chosen][:, ~chosen]
        if (entries := entries + joins.nnz) + graph.nnz / 2 > MOST_ENTRIES:
            return None
        rounds.append(members := left[chosen])
        left, (own, others) = left[~chosen], joins.nonzero()
        pairs.append(np.array([members[own], left[others]]))
        graph = sparse.csr_array(graph[~chosen][:, ~chosen] + joins.T @ joins)
    if entries + len(left) ** 2 / 2 > MOST_ENTRIES:
        return None
    order = np.concatenate([*rounds, left[np.argsort(np.diff(pattern.indptr)[left], kind="stable")]])
    earlier, later = np.argsort(order)[np.hstack(pairs)]
    return Elimination(order, np.cumsum([len(each) for each in rounds], dtype=int), earlier, later)


def _independent(graph: sparse.csr_array) -> np.ndarray:
    degree = np.diff(graph.indptr)
    free = degree <= max(_SLACK * degree.min(), np.median(degree))
    chosen, starts = np.zeros(len(degree), bool), graph.indptr.tolist()
    for node in np.argsort(degree, kind="stable")[: free.sum()].tolist():
        if free[node]:
            chosen[node], free[graph.indices[starts[node] : starts[node + 1]]] = True, False
    return chosen
