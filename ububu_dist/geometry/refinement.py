"""A better whitening from pilot draws, where the one in use fits poorly.

The new covariance S solves S·Cov(g)·S = Cov(z), where g is the gradient. That minimises the Fisher
divergence from a standard Gaussian. It is exact for a Gaussian from few draws, and it weighs how stiff
a direction is against how wide it is.
"""

import numpy as np

from ububu_dist.geometry.geometry import Geometry
from ububu_dist.whitening.basic import Dense, Diagonal

_MOST_DENSE = 1500
_POOR_VARIANCE = 1.5
_POOR_SHIFT = 0.5


def refined(geometry: Geometry, draws: np.ndarray, gradients: np.ndarray) -> Geometry | None:
    """None where the present geometry fits. `draws` and `gradients` are [draws, dimension], whitened."""
    count, dimension = draws.shape
    # The gradient's mean is zero, so subtracting it cancels most of the noise in the draws' mean.
    shift = draws.mean(axis=0)
    draws, gradients = draws - shift, gradients - (mean_gradient := gradients.mean(axis=0))
    if isinstance(geometry.whitening, Dense) and dimension <= _MOST_DENSE:
        ridge = np.eye(dimension) * (0.01 + 2 * dimension / count)
        root = _power(gradients.T @ gradients / count + ridge, 0.5)
        inverse_root = np.linalg.inv(root)
        covariance = (
            inverse_root @ _power(root @ (draws.T @ draws / count + ridge) @ root, 0.5) @ inverse_root
        )
        variances, shift = np.linalg.eigvalsh(covariance), shift - covariance @ mean_gradient
        whitening: Dense | Diagonal = Dense(geometry.whitening.matrix @ _power(covariance, 0.5))
    elif isinstance(geometry.whitening, Diagonal):
        ridge = 0.01 + 8 * np.log(dimension) / count
        variances = np.sqrt((draws.var(axis=0) + ridge) / (gradients.var(axis=0) + ridge))
        shift = shift - variances * mean_gradient
        whitening = Diagonal(geometry.whitening.scale * np.sqrt(variances))
    else:
        return None
    noise = 4 * np.sqrt(np.var(draws - gradients, axis=0) / count)
    if (
        np.abs(np.log(variances)).max() < np.log(_POOR_VARIANCE)
        and (np.abs(shift) < _POOR_SHIFT + noise).all()
    ):
        return None
    centre = geometry.centre + geometry.whitening.apply(shift)
    curvatures = (1.0, 1.0) if isinstance(whitening, Dense) else geometry.curvatures
    return geometry._replace(centre=centre, whitening=whitening, curvatures=curvatures)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-30) ** exponent) @ vectors.T
