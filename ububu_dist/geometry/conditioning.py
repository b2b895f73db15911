"""A dense whitening after all, for a transport whose groups stay strongly coupled, as collinear slopes do."""

import numpy as np

from ububu_dist.geometry.instruments import Candidate, Instruments
from ububu_dist.whitening.basic import Corner, Dense

_MOST_DENSE = 2000  # parameters; beyond this the matrix costs more per step than it is likely to save
_POINTS = 2
_NUDGE = 1e-3
_ILL_CONDITIONED = 25.0  # chains would be 5 times as long
_LEAST_CURVATURE = 1e-8  # of the greatest


def whitening_of(instruments: Instruments, fitted: Candidate, random: np.random.Generator) -> Corner | Dense:
    matrix, scale = fitted.whitening
    dimension = instruments.target.dimension
    if not scale.size:
        return Dense(matrix)
    if dimension > _MOST_DENSE:
        return fitted.whitening
    # At one point, the groups' own noise would pass for coupling to the scalars. Mirrored points cancel it.
    half, hessian = random.standard_normal((_POINTS // 2, dimension)), np.zeros((dimension, dimension))
    half[:, : len(fitted.transport.scalars.origin)] = 0
    for z in (*half, *-half):
        gradients = instruments.at_z(fitted, z + _NUDGE * np.eye(dimension + 1, dimension)).gradient
        hessian += (gradients[:-1] - gradients[-1]) / (_NUDGE * _POINTS)
    if not np.isfinite(hessian).all():
        return fitted.whitening
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    values = np.maximum(np.abs(values), _LEAST_CURVATURE * values[-1])
    if values.max() < _ILL_CONDITIONED * values.min():
        return fitted.whitening
    # The symmetric root keeps each coordinate of z nearest to what it was, so drivers stay drivers.
    root = (vectors * values**-0.5) @ vectors.T
    return Dense(np.vstack([matrix @ root[: len(matrix)], scale[:, None] * root[len(matrix) :]]))
