"""The Hessian at a point: whole, its diagonal, or its extreme eigenvalues."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ububu_dist.base.layout import name_some
from ububu_dist.density.interface import LogDensity
from ububu_dist.errors import NumericalError
from ububu_dist.transforms.linear.basic import Dense

_DIRECTIONS_AT_ONCE = 32
_DIAGONAL_PROBES = 64
_LANCZOS_STEPS = 60
_SINGULAR = 1e-13


class Factorisation(NamedTuple):
    """A whitening A with A Aᵀ = H⁻¹. If H is not positive definite, its eigenvalues are made positive."""

    whitening: Dense
    doubtful: np.ndarray  # the columns of A whose curvature was negative, or lost in rounding


def dense_hessian(density: LogDensity, x: np.ndarray) -> np.ndarray:
    """The Hessian of U at x, [dimension, dimension]. Raises `NumericalError` if it is not finite."""
    if density.model.hessian is not None:
        from ububu_dist.density.traced.target import to_jax

        hessian = to_jax(density).stated_hessian(x)
    else:
        width = min(_DIRECTIONS_AT_ONCE, len(x))
        hessian = np.empty((len(x), len(x)))
        for start in range(0, len(x), width):
            first = min(start, len(x) - width)  # the last group overlaps, so that one shape is compiled
            hessian[first : first + width] = density.curvature(x, np.eye(width, len(x), first))
    if (bad := np.flatnonzero(~np.isfinite(hessian).all(axis=1))).size:
        raise NumericalError(
            f"The Hessian of the log density is not finite in {name_some(density.parameters, bad)}: "
            "there may be no finite mode. Give those parameters proper priors."
        )
    return hessian


def factorise(hessian: np.ndarray) -> Factorisation:
    """Overwrites `hessian`. Scaling it to a unit diagonal first makes the parameters' units irrelevant."""
    diagonal = np.abs(hessian.diagonal())
    scale = np.where(diagonal > 1e-300, diagonal, 1) ** -0.5
    hessian *= scale
    hessian *= scale[:, None]
    factor, failed = linalg.lapack.dpotrf(hessian.T, lower=False)
    if not failed and factor.diagonal().min() ** 2 > _SINGULAR:
        matrix, doubtful = linalg.lapack.dtrtri(factor, overwrite_c=True)[0], np.zeros(0, int)
    else:
        values, matrix = linalg.eigh(hessian, overwrite_a=True)
        doubtful = np.flatnonzero(values <= _SINGULAR)
        matrix /= np.sqrt(np.maximum(np.abs(values), _SINGULAR))
    matrix *= scale[:, None]
    return Factorisation(Dense(matrix), doubtful)


def hessian_diagonal(density: LogDensity, x: np.ndarray) -> np.ndarray:
    """Hutchinson's estimate: exact for a diagonal Hessian, and otherwise good enough to scale by."""
    signs = np.random.default_rng(0)
    scale = np.ones(len(x))
    # The first pass finds the scales, so that in the second, noise from large entries does not hide small.
    for _ in range(2):
        own, squared = np.zeros(len(x)), np.zeros(len(x))
        for _ in range(_DIAGONAL_PROBES // 2):
            probe = signs.choice([-1.0, 1.0], len(x))
            product = scale * density.curvature(x, (scale * probe)[None])[0]
            own, squared = own + probe * product, squared + product**2
        count = _DIAGONAL_PROBES // 2
        noise = np.sqrt(np.maximum(squared / count - (own / count) ** 2, 0) / count)
        diagonal = np.maximum(np.abs(own) / count, noise) / scale**2
        scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
    return diagonal


def extreme_curvatures(density: LogDensity, x: np.ndarray, scale: np.ndarray) -> tuple[float, float]:
    """Lanczos estimates of the least and greatest eigenvalue of the scaled Hessian. They err inwards."""
    vector = np.random.default_rng(0).standard_normal(len(x))
    vector, previous = vector / np.linalg.norm(vector), np.zeros(len(x))
    diagonal: list[float] = []
    beside = [0.0]
    for _ in range(_LANCZOS_STEPS):
        product = scale * density.curvature(x, (scale * vector)[None])[0]
        diagonal.append(product @ vector)
        product -= diagonal[-1] * vector + beside[-1] * previous
        beside.append(float(np.linalg.norm(product)))
        if beside[-1] <= 1e-9 * max(diagonal):
            break
        vector, previous = product / beside[-1], vector
    values = linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1])
    return float(max(values[0], 1e-12 * values[-1])), float(values[-1])
