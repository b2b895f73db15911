"""The proposal for bridge sampling: a normalised density close to the posterior, in the chains' coordinates.

The proposal is a Gaussian, with an optional sinh-arcsinh transform of each coordinate (Jones and Pewsey,
2009). Without the transform, a slight skew in each of hundreds of parameters would leave almost no overlap
between the proposal and the posterior.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

_SKEWS, _TAILS = np.linspace(-1.5, 1.5, 61), np.geomspace(0.4, 2.5, 31)  # the shapes that are tried
_BINS = 32  # the sorted draws are split into this many bins, and a shape is fitted to the bins' means
_DRAWS_PER_AXIS = 8  # correlations are fitted only with at least this many draws per dimension
_MOST_CORRELATED = 2048  # the largest dimension in which correlations are fitted
_LEAST_EIGENVALUE = 1e-10


class Proposal(NamedTuple):
    """A distribution for z, defined by a transform of z that is standard normal.

    With y = (z - mean) W, the transform is sinh(tail · arcsinh((y - shift)/scale) - skew).
    """

    mean: np.ndarray
    into: np.ndarray  # the whitening matrix W, or its diagonal if the proposal has no correlations
    out_of: np.ndarray  # the inverse of W, in the same form
    log_determinant: float  # log |det W|
    shift: np.ndarray | float = 0.0
    scale: np.ndarray | float = 1.0
    skew: np.ndarray | float = 0.0
    tail: np.ndarray | float = 1.0

    def log_density(self, z: np.ndarray) -> np.ndarray:
        inner = (_times(z - self.mean, self.into) - self.shift) / self.scale
        return self._at(inner, np.sinh(self.tail * np.arcsinh(inner) - self.skew))

    def draw(self, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn standard `normals`, [..., dimension], into draws. Returns them and their log densities."""
        inner = _bent(normals, self.skew, self.tail)
        return self.mean + _times(self.shift + self.scale * inner, self.out_of), self._at(inner, normals)

    def _at(self, inner: np.ndarray, normals: np.ndarray) -> np.ndarray:
        slopes = (self.tail / self.scale) ** 2 * (1 + normals**2) / (1 + inner**2)
        return self.log_determinant + (np.log(slopes / (2 * math.pi)) - normals**2).sum(axis=-1) / 2


def fit_proposal(z: np.ndarray, gradients: np.ndarray) -> Proposal:
    """Fit a proposal to posterior draws.

    Candidates with and without correlations, and with and without the sinh-arcsinh transform, are fitted to
    the first three quarters of the draws. The one with the highest mean log density on the last quarter is
    then fitted again, to all the draws.

    Args:
        z: The draws, [draws, dimension], with one chain after another.
        gradients: The gradient of the potential at each draw, with the same shape.
    """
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
    """Fit a Gaussian, with a full covariance if `correlated` and otherwise a diagonal one.

    The full covariance minimises the Fisher divergence. That fit has no sampling error if the posterior is
    Gaussian.
    """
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
    """Give each coordinate the skew and tail weight whose Q-Q plot against the draws is straightest."""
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
