"""Finds the changes of sign that leave a density as it is, as when a factor and its loadings both flip.

At zero, such a parameter has no gradient, and the Hessian links it only to others that flip with it. So each
connected set of those parameters is a candidate, which is then tested at some posterior draws.
"""

from itertools import islice, product

import numpy as np
from scipy.sparse.csgraph import connected_components

from ububu_dist.density.interface import LogDensity

_DRAWS = 8  # at which the density is compared with its mirror image
_CLEAR = 1.0  # in sds. A flip matters only if some parameter that it changes lies this far from zero.
_ZERO, _EXACT = 1e-9, 1e-3  # for a gradient times an sd; and for a change in U, in nats
_MOST_PRODUCTS = 32


@np.errstate(all="ignore")
def mirrors(density: LogDensity, draws: np.ndarray) -> list[np.ndarray]:
    """Each has a sign for every parameter. Any that is not listed is a product of some that are."""
    size, sd = density.dimension, draws.std(axis=0)
    flat = np.flatnonzero(np.abs(density.evaluate_rows(np.zeros((1, size)))[1][0]) * sd < _ZERO)
    if not (clear := np.abs(draws.mean(axis=0)[flat]) > _CLEAR * sd[flat]).any():
        return []
    links = np.abs(density.evaluate_rows(np.diag(sd)[flat] / 100)[1] * sd)[:, flat] > _ZERO
    sets, x = connected_components(links, directed=False)[1], draws[:_DRAWS]
    candidates = (1.0 - 2 * np.isin(np.arange(size), flat[sets == each]) for each in np.unique(sets[clear]))
    potential = density.evaluate_rows(x)[0]
    found = [
        each for each in candidates if np.abs(density.evaluate_rows(each * x)[0] - potential).max() < _EXACT
    ]
    choices = islice(product((False, True), repeat=len(found)), _MOST_PRODUCTS)
    return found + [np.array(found)[list(chosen)].prod(axis=0) for chosen in choices if sum(chosen) > 1]
