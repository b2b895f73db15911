"""Small regressions with awkward rows, whose moments are known by quadrature, for svrg to be tried on."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

import ububu_dist as ub

FAMILIES, DESIGNS = ("logistic", "poisson", "student"), ("plain", "sorted", "rare flag", "outliers")
_ROWS = (400, 2000, 6000)
_REACH, _POINTS = 10.0, 35  # of the grid along each axis, in the Laplace Gaussian's sds
_FREEDOM = 4.0


class SmallSet(NamedTuple):
    family: str
    design: str
    x: np.ndarray  # a column of ones, a feature and a flag
    y: np.ndarray

    def model(self) -> ub.Model:
        import jax.numpy as jnp

        def log_density(beta: Any, data: Any) -> Any:
            return _log_likelihood(self.family, data[0] @ beta, data[1], jnp).sum() - beta @ beta / 2

        return ub.Model(log_density, np.zeros(3), (self.x, self.y))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and sds, by the trapezoid rule, which converges geometrically here."""

        def potential(beta: np.ndarray) -> np.ndarray:
            terms = _log_likelihood(self.family, beta @ self.x.T, self.y, np)
            return (beta**2).sum(axis=-1) / 2 - terms.sum(axis=-1)

        mode = optimize.minimize(potential, np.zeros(3), method="Powell").x
        hessian = optimize.approx_fprime(mode, lambda at: optimize.approx_fprime(at, potential, 1e-4), 1e-4)
        grid = np.array(list(itertools.product(np.linspace(-_REACH, _REACH, _POINTS), repeat=3)))
        points = mode + grid @ np.linalg.cholesky(np.linalg.inv(hessian)).T
        values = np.concatenate([potential(part) for part in np.array_split(points, _POINTS**2)])
        mean = np.average(points, axis=0, weights=(weights := np.exp(values.min() - values)))
        return mean, np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))


def _log_likelihood(family: str, predictor: Any, y: Any, numpy: Any) -> Any:
    if family == "student":
        return -(_FREEDOM + 1) / 2 * numpy.log1p((y - predictor) ** 2 / _FREEDOM)
    return y * predictor - (numpy.exp(predictor) if family == "poisson" else numpy.logaddexp(0, predictor))


def small_set(number: int) -> SmallSet:
    """Any 36 consecutive numbers give every family, design and number of rows."""
    random = np.random.default_rng([36, number])
    family, design, rows = FAMILIES[number % 3], DESIGNS[number % 4], _ROWS[number // 12 % 3]
    feature = random.standard_t(3, rows).clip(-15, 15) if design == "outliers" else random.normal(size=rows)
    flagged = random.integers(3, 10) if design == "rare flag" else rows // 3
    x = np.column_stack([np.ones(rows), feature, random.permutation(rows) < flagged])
    predictor = x @ (random.normal(size=3) * [0.7, 0.15, 0.7])
    y = {
        "logistic": 1.0 * (random.logistic(size=rows) < predictor),
        "poisson": 1.0 * random.poisson(np.exp(predictor)),
        "student": predictor + random.standard_t(_FREEDOM, rows),
    }[family]
    if design == "outliers":
        y[:5] = 1 - y[:5] if family == "logistic" else y[:5] + 30
    order = np.lexsort((feature, y)) if design == "sorted" else np.arange(rows)
    return SmallSet(family, design, x[order], y[order])


def covered(result: ub.Result, moments: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Whether the 95% interval of each mean, and then of each sd, holds the true value."""
    pairs = zip(("mean", "sd"), moments, strict=True)
    limits = [(*result.interval(0.95, of)["x"], truth) for of, truth in pairs]
    return np.concatenate([(low <= truth) & (truth <= high) for low, high, truth in limits])
