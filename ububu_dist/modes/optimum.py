"""`Optimum`: a local maximum of the density, with its Laplace Gaussian."""

from dataclasses import dataclass

import numpy as np

from ububu_dist.density.interface import LogDensity

BARRIER = 2.0  # nats. If U rises less than this between two points, chains pass freely between them.
_STEEPEST = 1e300  # stands in for a curvature that overflows, so that a spike gets almost no width
_DIFFERENCE = 0.05  # in sds: the step of the finite differences


@dataclass(eq=False)
class Optimum:
    x: np.ndarray
    potential: float
    factor: np.ndarray  # a square root of the covariance
    hits: int = 0  # the descents from the prior that ended here
    from_draws: int = 0  # and those from the first chains' draws
    is_peak: bool = True  # False if the Hessian gave no width, or if a chain's mean stands in for an optimum

    def __post_init__(self) -> None:
        self.whitener = np.linalg.inv(self.factor)
        self.log_mass = np.linalg.slogdet(self.factor)[1] - self.potential

    def distance(self, x: np.ndarray) -> np.ndarray:
        """From x, [..., dimension], in this optimum's own sds."""
        return np.linalg.norm((x - self.x) @ self.whitener.T, axis=-1)


def laplace(density: LogDensity, x: np.ndarray, guess: np.ndarray) -> Optimum:
    """The optimum at x, with the Gaussian that its Hessian gives.

    `guess` is a rough factor. Its widths are kept only in directions in which the Hessian gives none, as at
    a wall, on a plateau, or along the neck of a funnel.
    """
    potential, factor = density.evaluate_rows(x[None])[0][0], guess
    for _ in range(2):  # the second time, the differences are in the optimum's own sds
        values, vectors = curvatures(density, x, factor)
        if not values[0] > 1e-12 * values[-1] > 0:
            return Optimum(x, potential, factor @ vectors / np.sqrt(np.maximum(values, 1)), is_peak=False)
        factor = factor @ vectors / np.sqrt(values)
    return Optimum(x, potential, factor)


@np.errstate(all="ignore")
def curvatures(density: LogDensity, x: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of U's Hessian at x, in the coordinates that `factor` whitens.

    It comes from differences of gradients, which need no compiling.
    """
    slopes = density.evaluate_rows(x + _DIFFERENCE * np.vstack([factor.T, -factor.T]))[1] @ factor
    hessian = np.nan_to_num((slopes[: len(x)] - slopes[len(x) :]) / (2 * _DIFFERENCE), posinf=0, neginf=0)
    # If the gradient overflows on both sides, x is on a spike and not at a wall.
    overflows = ~np.isfinite(slopes).all(axis=1).reshape(2, -1).any(axis=0)
    return np.linalg.eigh((hessian + hessian.T) / 2 + np.diag(_STEEPEST * overflows))


def barrier(density: LogDensity, one: np.ndarray, other: np.ndarray) -> float:
    """How far U rises above both points, on the straight line between them."""
    line = np.nan_to_num(density.evaluate_rows(np.linspace(one, other, 16))[0], nan=np.inf)
    return float(line.max() - max(line[0], line[-1]))
