"""Whitening groups that are strongly correlated, such as collinear slopes, which `first_guess` ignores."""

import numpy as np

from ububu_dist.transforms.hierarchical.compiled import Compiled, HierarchicalMap
from ububu_dist.transforms.linear.basic import Corner

_MOST_DENSE = 2000  # parameters; beyond this the matrix costs more per step than it is likely to save
_NUDGE = 1e-3
_ILL_CONDITIONED = 25.0  # at this condition number, chains would have to be 5 times as long


def conditioned(compiled: Compiled, guess: HierarchicalMap, x: np.ndarray) -> HierarchicalMap:
    """Add a dense whitening of the groups, if their mean Hessian at the rows of x is ill-conditioned.

    The whitening of `guess` must be the identity.
    """
    dimension, scalars = compiled.target.dimension, len(guess.transport.scalars.origin)
    if not scalars < dimension <= _MOST_DENSE:
        return guess
    nudges = _NUDGE * np.eye(dimension + 1, dimension)  # the last row is zero
    hessian = np.zeros((dimension, dimension - scalars))
    for z in compiled.to_z(guess, x):
        gradients = compiled.at_z(guess, z + nudges).gradient[:, scalars:]
        hessian += (gradients[:-1] - gradients[-1]) / (_NUDGE * len(x))
    if not np.isfinite(hessian).all():
        return guess
    values, vectors = np.linalg.eigh((hessian[scalars:] + hessian[scalars:].T) / 2)
    # Unless it is positive definite, the Hessian at a few points says little about the posterior's shape.
    if not 0 < _ILL_CONDITIONED * values[0] < values[-1]:
        return guess
    covariance, matrix = (vectors / values) @ vectors.T, np.eye(dimension)
    matrix[scalars:] = np.hstack([-covariance @ hessian[:scalars].T, np.linalg.cholesky(covariance)])
    return guess._replace(whitening=Corner(matrix, np.zeros(0)))
