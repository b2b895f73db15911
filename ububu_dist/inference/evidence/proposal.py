"""A normalised density close to the posterior in a run's coordinates, to bridge from.

It is a Gaussian whose coordinates may each be bent by a sinh-arcsinh transform (Jones and Pewsey, 2009).
Without that, a slight skew in each of hundreds of parameters would leave no overlap.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

_SKEWS, _TAILS = np.linspace(-1.5, 1.5, 61), np.geomspace(0.4, 2.5, 31)  # the shapes that are tried
_BINS = 32  # of sorted draws, whose means a shape must match
_DRAWS_PER_AXIS = 8  # that correlations need
_MOST_CORRELATED = 2048
_LEAST_EIGENVALUE = 1e-10


class Proposal(NamedTuple):
    """With y = (z - mean) W, sinh(tail · arcsinh((y - shift)/scale) - skew) is a standard normal."""

    mean: np.ndarray
    into: np.ndarray  # W; or its diagonal
    out_of: np.ndarray  # its inverse
    log_determinant: float  # of W
    shift: np.ndarray | float = 0.0
    scale: np.ndarray | float = 1.0
    skew: np.ndarray | float = 0.0
    tail: np.ndarray | float = 1.0

    def log_density(self, z: np.ndarray) -> np.ndarray:
        inner = (_times(z - self.mean, self.into) - self.shift) / self.scale
        return self._at(inner, np.sinh(self.tail * np.arcsinh(inner) - self.skew))

    def draw(self, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points, and their log densities."""
        inner = _bent(normals, self.skew, self.tail)
        return self.mean + _times(self.shift + self.scale * inner, self.out_of), self._at(inner, normals)

    def _at(self, inner: np.ndarray, normals: np.ndarray) -> np.ndarray:
        slopes = (self.tail / self.scale) ** 2 * (1 + normals**2) / (1 + inner**2)
        return self.log_determinant + (np.log(slopes / (2 * math.pi)) - normals**2).sum(axis=-1) / 2


def fit_proposal(z: np.ndarray, gradients: np.ndarray) -> Proposal:
    """From rows of draws, chain after chain. The last quarter judges what is worth fitting."""
    cut, dimension = 3 * len(z) // 4, z.shape[1]
    correlations = (False, True)[: 1 + (1 < dimension <= min(cut // _DRAWS_PER_AXIS, _MOST_CORRELATED))]
    scores = {}
    for correlated in correlations:
        linear = _gaussian(z[:cut], gradients[:cut], correlated)
        for bent, proposal in enumerate((linear, _with_marginals(linear, z[:cut]))):
            scores[correlated, bent] = np.nan_to_num(proposal.log_density(z[cut:]).mean(), nan=-np.inf)
    correlated, bent = max(scores, key=scores.__getitem__)
    linear = _gaussian(z, gradients, correlated)
    return _with_marginals(linear, z) if bent else linear


def _gaussian(z: np.ndarray, gradients: np.ndarray, correlated: bool) -> Proposal:
    """Correlations minimise the Fisher divergence, which has no noise where the posterior is Gaussian."""
    mean, sd = z.mean(axis=0), np.maximum(z.std(axis=0), _LEAST_EIGENVALUE)
    if not correlated:
        return Proposal(mean, 1 / sd, sd, -float(np.log(sd).sum()))
    root = _power(np.cov((z / sd).T), 0.5)
    precision = np.linalg.solve(
        root, np.linalg.solve(root, _power(root @ np.cov((gradients * sd).T) @ root, 0.5)).T
    )
    into = _power(precision, 0.5) / sd[:, None]
    return Proposal(mean, into, np.linalg.inv(into), float(np.linalg.slogdet(into)[1]))


def _with_marginals(linear: Proposal, z: np.ndarray) -> Proposal:
    """Each coordinate takes the shape whose sorted draws lie nearest to a straight line against its own."""
    count = len(z) - len(z) % _BINS
    ordered = np.sort(_times(z[:count] - linear.mean, linear.into), axis=0).reshape(_BINS, -1, z.shape[1])
    skew, tail = np.array(list(itertools.product(_SKEWS, _TAILS))).T
    normals = ndtri((np.arange(_BINS**2) + 0.5) / _BINS**2).reshape(_BINS, _BINS, 1)
    own, shapes = ordered.mean(axis=1), _bent(normals, skew, tail).mean(axis=1)
    centred = shapes - shapes.mean(axis=0)
    norms = np.linalg.norm(centred, axis=0)
    matches = own.T @ (centred / norms)
    best = matches.argmax(axis=1)
    scale = np.maximum(matches.max(axis=1) / norms[best], _LEAST_EIGENVALUE)
    shift = own.mean(axis=0) - scale * shapes.mean(axis=0)[best]
    return linear._replace(shift=shift, scale=scale, skew=skew[best], tail=tail[best])


def _bent(normals: np.ndarray, skew: np.ndarray | float, tail: np.ndarray | float) -> np.ndarray:
    return np.sinh((np.arcsinh(normals) + skew) / tail)


def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return rows @ matrix if matrix.ndim == 2 else rows * matrix


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, _LEAST_EIGENVALUE) ** exponent @ vectors.T
