"""Which entries of a symmetric matrix are not zero, from its products with a few hundred vectors.

Each pass deals the columns at random into buckets. If a row has just one nonzero entry in a bucket, the ratio
of two products identifies its column, and a third confirms it. Known entries are subtracted before the next
pass, as in decoding an invertible Bloom filter (Goodrich and Mitzenmacher, 2011).
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

# Takes [vectors, size]. Returns the matrix times each vector, and the rounding error of each entry.
Products = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_DEALS, _PROBES = 16, 3  # the most passes, and the products for each bucket
_FEWEST_BUCKETS, _MOST_BUCKETS = 2, 256
_PROGRESS = 0.5  # the buckets double if a pass finds few entries and leaves over this share of rows open
_AT_ONCE = 8


def find_pattern(
    times: Products, size: int, usual: int, random: np.random.Generator
) -> sparse.csr_array | None:
    """Returns the pattern, or None if too many rows have far more than the `usual` number of entries."""
    known, buckets = sparse.csr_array((size, size)), max(usual, _FEWEST_BUCKETS)
    unknown = np.ones(size, bool)
    for _ in range(_DEALS):
        # By symmetry, a column is known once its row is.
        if (columns := np.flatnonzero(unknown)).size <= _PROBES * buckets:
            known = _with(known, *_whole_columns(times, columns, unknown, known))
            return sparse.csr_array((known != 0) + sparse.eye_array(size, dtype=bool))
        if buckets > _MOST_BUCKETS:
            return None
        hands = np.array_split(random.permutation(columns), buckets)
        *entries, left = map(
            np.concatenate, zip(*(_read(times, hand, unknown, known, random) for hand in hands), strict=True)
        )
        known, unknown = _with(known, *entries), np.isin(np.arange(size), left)
        if unknown.sum() > _PROGRESS * len(columns) and len(entries[0]) < _PROGRESS * known.nnz / 2:
            buckets *= 2
    return None


def _read(
    times: Products,
    hand: np.ndarray,
    unknown: np.ndarray,
    known: sparse.csr_array,
    random: np.random.Generator,
) -> tuple[np.ndarray, ...]:
    """The rows, columns and values of entries that are alone in the bucket `hand`; and rows with several."""
    vectors, places = np.zeros((_PROBES, len(unknown))), np.linspace(-1, 1, len(hand))
    probes = np.array([1 + 0 * places, places, random.uniform(-1, 1, len(hand))])
    vectors[:, hand] = probes * random.choice([-1, 1], len(hand))
    products, noise = times(vectors)
    rest, noise = products - vectors @ known, noise.max(axis=0)
    rows = np.flatnonzero(unknown & (np.abs(rest) > noise).any(axis=0))
    rest = rest[:, rows]
    with np.errstate(all="ignore"):
        place = np.nan_to_num((rest[1] / rest[0] + 1) / 2).clip(0, 1) * (len(hand) - 1)
    columns = hand[np.rint(place).astype(int)]
    values = rest[0] * vectors[0, columns]
    alone = (np.abs(rest - values * vectors[:, columns]) <= noise[rows]).all(axis=0)
    return rows[alone], columns[alone], values[alone], rows[~alone]


def _whole_columns(
    times: Products, columns: np.ndarray, unknown: np.ndarray, known: sparse.csr_array
) -> tuple[np.ndarray, ...]:
    found = [(columns[:0], columns[:0], np.zeros(0))]
    for first in range(0, len(columns), _AT_ONCE):
        own = columns[first : first + _AT_ONCE]
        products, noise = times((np.arange(len(unknown)) == own[:, None]).astype(float))
        rest = products - known[own].toarray()
        at, rows = np.nonzero(unknown & (np.abs(rest) > noise))
        found.append((rows, own[at], rest[at, rows]))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _with(
    known: sparse.csr_array, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> sparse.csr_array:
    """Add entries and their transposes to `known`. An entry that was found from both sides counts once."""
    size = known.shape[0]
    keys, first = np.unique(np.concatenate([rows * size + columns, columns * size + rows]), return_index=True)
    return known + sparse.csr_array((np.tile(values, 2)[first], np.divmod(keys, size)), known.shape)


def colours(pattern: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A colour for each column; and the rows and columns at which one product per colour gives the entries.

    Of an entry and its mirror image, the one in the fuller column is read (Coleman and Moré, 1984).
    """
    order = np.argsort(-np.diff(pattern.indptr), kind="stable")
    rank, (rows, columns) = np.argsort(order), pattern.nonzero()
    rows, columns = (each[rank[columns] <= rank[rows]] for each in (rows, columns))
    clash = sparse.csr_array((np.ones(len(rows), bool), (columns, rows)), pattern.shape) @ pattern
    clash = sparse.csr_array(clash + clash.T)
    colour, starts, others = np.full(len(order), -1), clash.indptr.tolist(), clash.indices
    for column in order.tolist():
        taken = set(colour[others[starts[column] : starts[column + 1]]].tolist())
        colour[column] = next(each for each in range(len(taken) + 1) if each not in taken)
    return colour, rows, columns
