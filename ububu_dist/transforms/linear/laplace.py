"""The Laplace Gaussian: the mode, and the whitening that its Hessian gives."""

import numpy as np

from ububu_dist.density.interface import LogDensity
from ububu_dist.job.options import AUTO_DENSE_DIMENSION, Estimator, Preconditioner
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.linear.basic import Dense, Diagonal
from ububu_dist.transforms.linear.checks import check_mode
from ububu_dist.transforms.linear.curvature import extreme_curvatures
from ububu_dist.transforms.linear.mode import dense_mode, descend, diagonal_mode, newton
from ububu_dist.transforms.linear.on_host import OnHost

SMALL_DIMENSION = 256  # up to this dimension the whole Hessian is always cheap
_HALVED_STORAGE = 2000  # above this dimension a dense matrix is stored in float32


@np.errstate(all="ignore")  # a search that overflows raises its own error
def laplace_geometry(density: LogDensity, estimator: Estimator, start: np.ndarray) -> Geometry:
    """The Laplace Gaussian at the mode nearest downhill of `start`. Raises NumericalError if none exists."""
    wanted = estimator.precondition
    if density.model.whitening is not None and wanted != "dense":
        geometry = _structured(density, start)
    else:
        geometry = _unstructured(density, start, wanted)
    if wanted in ("none", "diagonal") and geometry.kind != wanted:
        variances = np.ones(density.dimension) if wanted == "none" else OnHost(geometry.whitening).variances()
        geometry = _diagonal(density, wanted, geometry.centre, np.sqrt(variances))
    return geometry


def _structured(density: LogDensity, start: np.ndarray) -> Geometry:
    from ububu_dist.transforms.linear.structured import check_whitening, model_whitening

    mode, whitening = newton(density, start, lambda x: model_whitening(density, x))
    check_whitening(whitening, density.dimension)
    check_mode(density, mode, whitening)
    return Geometry("structured", mode, whitening)


def _unstructured(density: LogDensity, start: np.ndarray, wanted: str) -> Geometry:
    x = descend(density, start)
    fits = wanted == "auto" and density.dimension <= AUTO_DENSE_DIMENSION
    if not (
        wanted == "dense"
        or density.dimension <= SMALL_DIMENSION
        or (fits and density.model.hessian is not None)
    ):
        x, diagonal = diagonal_mode(density, x)
        geometry = _diagonal(density, "diagonal", x, diagonal.scale)
        # A dense whitening costs d² a step, and adds nothing when the Hessian is diagonal.
        if not fits or geometry.curvatures[1] < 1.05 * geometry.curvatures[0]:
            check_mode(density, x, diagonal)
            return geometry
    mode, dense = dense_mode(density, x)
    check_mode(density, mode, dense)
    # Any fixed matrix is a valid whitening, so a large one may be rounded.
    dtype = np.float32 if density.dimension > _HALVED_STORAGE else np.float64
    return Geometry("dense", mode, Dense(np.ascontiguousarray(dense.matrix, dtype)))


def _diagonal(density: LogDensity, kind: Preconditioner, mode: np.ndarray, scale: np.ndarray) -> Geometry:
    return Geometry(kind, mode, Diagonal(scale), extreme_curvatures(density, mode, scale))
