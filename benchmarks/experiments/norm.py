"""The exact moments of the norm of the paper's Gaussian."""

import numpy as np
from scipy.integrate import quad

from ububu_dist.job.specs import GaussianSpec


def norm_moments(spec: GaussianSpec) -> tuple[float, float]:
    """The mean and the variance, from √s = ∫ (1 - exp(-s·u²))/u² du / √π over u > 0."""
    variances = 1 / np.linspace(1, spec.condition_number, spec.dimension)
    square = variances.sum()

    def integrand(u: float) -> float:
        return -np.expm1(-np.log1p(2 * u**2 * variances / square).sum() / 2) / u**2

    mean = quad(integrand, 0, np.inf, epsabs=1e-12, epsrel=1e-12)[0] * np.sqrt(square / np.pi)
    return mean, square - mean**2
