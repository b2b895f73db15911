"""The Laplace Gaussian: the mode, and the whitening that its Hessian gives."""

import numpy as np

from ububu_dist.density.traced.target import Target
from ububu_dist.job.options import AUTO_DENSE_DIMENSION, Estimator, Preconditioner
from ububu_dist.transforms.geometry import Geometry, OnHost, model_whitening
from ububu_dist.transforms.linear.basic import Dense, Diagonal
from ububu_dist.transforms.linear.checks import check_mode, check_whitening
from ububu_dist.transforms.linear.curvature import extreme_curvatures
from ububu_dist.transforms.linear.mode import dense_mode, descend, diagonal_mode, newton

_SMALL = 256  # up to this dimension the whole Hessian costs next to nothing
_HALVED_STORAGE = 2000


@np.errstate(all="ignore")  # a search that overflows ends in an error of its own
def laplace_geometry(target: Target, estimator: Estimator, start: np.ndarray) -> Geometry:
    """At the mode that lies downhill of `start`."""
    wanted = estimator.precondition
    if target.model.whitening is not None and wanted != "dense":
        geometry = _structured(target, start)
    else:
        geometry = _unstructured(target, start, wanted)
    if wanted in ("none", "diagonal") and geometry.kind != wanted:
        variances = np.ones(target.dimension) if wanted == "none" else OnHost(geometry.whitening).variances()
        geometry = _diagonal(target, wanted, geometry.centre, np.sqrt(variances))
    return geometry


def _structured(target: Target, start: np.ndarray) -> Geometry:
    mode, whitening = newton(target, start, lambda x: model_whitening(target, x))
    check_whitening(whitening, target.dimension)
    check_mode(target, mode, whitening)
    return Geometry("structured", mode, whitening)


def _unstructured(target: Target, start: np.ndarray, wanted: str) -> Geometry:
    x = descend(target, start)
    fits = wanted == "auto" and target.dimension <= AUTO_DENSE_DIMENSION
    if not (wanted == "dense" or target.dimension <= _SMALL or (fits and target.model.hessian is not None)):
        x, diagonal = diagonal_mode(target, x)
        geometry = _diagonal(target, "diagonal", x, diagonal.scale)
        # A dense whitening costs d² a step, and adds nothing when the Hessian is diagonal.
        if not fits or geometry.curvatures[1] < 1.05 * geometry.curvatures[0]:
            check_mode(target, x, diagonal)
            return geometry
    mode, dense = dense_mode(target, x)
    check_mode(target, mode, dense)
    # Any fixed matrix is a valid whitening, so a large one may be rounded.
    dtype = np.float32 if target.dimension > _HALVED_STORAGE else np.float64
    return Geometry("dense", mode, Dense(np.ascontiguousarray(dense.matrix, dtype)))


def _diagonal(target: Target, kind: Preconditioner, mode: np.ndarray, scale: np.ndarray) -> Geometry:
    return Geometry(kind, mode, Diagonal(scale), extreme_curvatures(target, mode, scale))
