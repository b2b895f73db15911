"""The exact variances of the linearised sparse map, in about the time of one factorisation."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from ububu_dist.transforms.sparse.splines import stretching


def variances(field: Any, scale: np.ndarray) -> np.ndarray:
    """The variance of each entry of x under `Field.linearised`, if w is independent with sds `scale`."""
    splines, count, size = field.splines, len(field.splines.origin), field.summed.shape[1]
    own, border = np.split(np.exp(field.log_sd[0]) * scale[count:], [size])
    real = field.sweep.earlier < field.sweep.later  # the rest is padding
    # Before SciPy 1.17, its triangular solver takes only 32-bit indices.
    earlier, later = field.sweep.earlier[real].astype(np.int32), field.sweep.later[real].astype(np.int32)
    weights = sparse.csr_array((field.sweep.weights[real, 0], (earlier, later)), (size, size))
    cut = size - len(field.dense)
    rest = (field.dense.T * own[cut:] ** 2) @ field.dense
    found = _selected_inverse(weights, field.rounds, own[:cut] ** 2, rest)

    triangle, updates = sparse.eye_array(size, format="csr") - weights, list[tuple[np.ndarray, np.ndarray]]()
    for ones, (before, after), log in zip(field.summed, field.sums[0], field.log_shrinking[0], strict=True):
        pulled = ones
        for summed, change in updates[::-1]:
            pulled = pulled + summed * (change @ pulled)
        pulled = spsolve_triangular(triangle.T, pulled)
        shared = spsolve_triangular(
            triangle, np.append(own[:cut] ** 2 * pulled[:cut], rest @ pulled[cut:]), False
        )
        for summed, change in updates:
            shared += change * (summed @ shared)
        change = np.exp(log) * after - before
        found += change * (2 * shared + change * (ones @ shared))
        updates.append((ones, change))

    widths = (splines.stretch * stretching(np.zeros(count), np)[1]).sum(axis=0) * scale[:count]
    latent = np.pad(found, (0, len(border))) + border**2 @ field.border[0] ** 2
    latent += widths**2 @ field.mode[1 : 1 + count] ** 2
    return np.append(splines.frame**2 @ widths**2, latent)[field.places]


def _selected_inverse(
    weights: sparse.csr_array, ends: np.ndarray, innovations: np.ndarray, rest: np.ndarray
) -> np.ndarray:
    """The covariance's diagonal, from its entries on the factor's pattern (Takahashi and others, 1973)."""
    size, cut = weights.shape[0], len(innovations)
    earlier, later = np.repeat(np.arange(size), np.diff(weights.indptr)), weights.indices.astype(int)
    dense = np.arange(cut, size)
    keys = [
        earlier * size + later,
        later * size + earlier,
        np.arange(cut) * (size + 1),
        np.ravel(dense[:, None] * size + dense),
    ]
    ordered = np.sort(np.concatenate(keys))
    upper, lower, diagonal, block = (np.searchsorted(ordered, each) for each in keys)
    starts = np.searchsorted(ordered, np.arange(size + 1) * size)
    covariance = sparse.csr_array((np.zeros(len(ordered)), ordered % size, starts), (size, size))
    covariance.data[block], covariance.data[diagonal] = rest.ravel(), innovations
    for first, last in list(pairwise([0, *ends]))[::-1]:
        own = slice(weights.indptr[first], weights.indptr[last])
        if own.start < own.stop:
            rows = earlier[own] - first
            found = (weights[first:last] @ covariance).sorted_indices()[rows, later[own]]
            covariance.data[upper[own]] = covariance.data[lower[own]] = found
            covariance.data[diagonal[first:last]] += np.bincount(
                rows, found * weights.data[own], last - first
            )
    return covariance.diagonal()
