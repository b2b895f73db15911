"""Fits the polynomial control variates of a small model.

The fit is by least squares at importance-weighted Gaussian draws, and is judged on held-out draws.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ububu_dist.ububu.controls.nonlinear import NonlinearControls
from ububu_dist.ububu.controls.nonlinear_fit import stretched_draws
from ububu_dist.ububu.controls.polynomial import PolynomialControls
from ububu_dist.ububu.pilot.context import Context

_DEGREES = (3, 4)  # the second degree adds little to J g and (J z)(J g), and the fifth has very long tails
_MOST_TERMS = 1000  # degree 4 up to 10 parameters, and 3 up to 16
_MOST_PRODUCTS = 60_000  # multiply-adds a step, which is as much as a small model's whole step takes
_DRAWS_PER_TERM, _FEWEST_DRAWS, _HELD_OUT = 10, 2048, 1 / 4
_ROWS = 32  # at once, so that NumPy's temporary arrays stay in the cache
_SECONDS = 0.5  # the most counted time for evaluating the model at the draws
_LEAST_EFFECTIVE = 0.1  # importance ESS per draw. With less, the draws do not cover the posterior.
_FEWEST_BEYOND = 3  # the fit's draws that must lie further out than all posterior draws. One is too few.
_GAIN = 2.0  # the least reduction in the worst output's variance that pays for the longer step
# An output keeps this share of its plain residual variance, up to this multiple of the fit's own. The
# multiple cuts the residual's skewness to 1/64.
_KEPT, _MOST_KEPT = 1 / 20, 15.0
_AMPLE = 2e-3  # the fit stops once the worst output keeps this share of its variance: 200 ESS a gradient


class _Sample(NamedTuple):
    """A row per draw."""

    z: np.ndarray
    gradient: np.ndarray
    y: np.ndarray
    controls: np.ndarray  # [2, draws, outputs]: any nonlinear control variates, less their means; or zeros
    weights: np.ndarray


class _Regression(NamedTuple):
    coefficients: np.ndarray  # [terms, 2, outputs]
    left: np.ndarray  # [outputs]: the share of variance that remains, for the worse of the mean and the sd


def fit_polynomials(context: Context, draws: np.ndarray | None) -> PolynomialControls | None:
    """Returns None if they need too many terms or gain too little. `draws` are posterior draws of z."""
    best, readout, stored = None, context.readout, context.readout.curves
    nonlinear = NonlinearControls(**stored) if stored and stored["coefficients"].size else None
    usable, chosen_worst = readout.jacobian_norm > 0, np.inf
    for degree in _DEGREES:
        if not usable.any() or not _is_affordable(context, degree):
            break
        basis = PolynomialControls.spanning(context.target.dimension, degree)
        if (sample := _sample(context, nonlinear, _draws(basis.powers.shape[1]))) is None:
            break
        # Beyond the fit's draws, polynomials grow faster than the outputs, in excursions too rare to see.
        if draws is not None and len(sample.z) * _share_beyond(context, draws) < _FEWEST_BEYOND:
            break
        blocks = (slice(first, first + _ROWS) for first in range(0, len(sample.z), _ROWS))
        terms = np.concatenate([basis.terms(sample.z[rows], sample.gradient[rows]) for rows in blocks])
        # The baseline is the nonlinear control variates, or else degree 2, which contains the linear ones.
        plain = _fit(sample, terms[:, : 0 if nonlinear else _count(context.target.dimension, 2)])
        if (worst := min(plain.left[usable].max(), chosen_worst)) < _AMPLE:
            break
        fit = _tempered(_fit(sample, terms), plain)
        used = usable & (fit.left < plain.left)
        if _GAIN * (left := np.where(used, fit.left, plain.left)[usable].max()) > worst:
            continue
        coefficients = np.where(used, fit.coefficients, 0).reshape(len(fit.coefficients), -1)
        replaced = readout.jacobian_norm * (used & (nonlinear is None))
        best, chosen_worst = basis._replace(coefficients=coefficients, replaced=replaced), left
        if left < _AMPLE:
            break
    return best


def _share_beyond(context: Context, draws: np.ndarray) -> float:
    """The expected share of a fit's draws that lie further from the centre than all of `draws`."""
    z = stretched_draws(context, 16 * _FEWEST_DRAWS, context.target.dimension)[0]
    return float(np.mean((z**2).sum(axis=1) > (draws**2).sum(axis=1).max()))


def _tempered(fit: _Regression, plain: _Regression) -> _Regression:
    """Mix some of the `plain` fit into `fit`, so that the residual is not dominated by rare excursions.

    A close fit errs only in such excursions, and a run that meets none would report too small an error.
    """
    kept = np.minimum(_MOST_KEPT * fit.left, _KEPT * plain.left)
    shares = np.sqrt(kept / np.maximum(plain.left, np.finfo(float).tiny))
    coefficients = (1 - shares) * fit.coefficients
    coefficients[: len(plain.coefficients)] += shares * plain.coefficients
    return _Regression(coefficients, fit.left + kept)


def _count(dimension: int, degree: int) -> int:
    return math.comb(dimension + degree, degree) - 1


def _draws(terms: int) -> int:
    return max(_DRAWS_PER_TERM * terms, _FEWEST_DRAWS)


def _is_affordable(context: Context, degree: int) -> bool:
    terms = _count(context.target.dimension, degree)
    products = 2 * terms * (context.target.dimension + context.target.output_count)
    return (
        terms <= _MOST_TERMS
        and products <= _MOST_PRODUCTS
        and _draws(terms) * context.cost.seconds <= _SECONDS
    )


@np.errstate(all="ignore")
def _sample(context: Context, nonlinear: NonlinearControls | None, count: int) -> _Sample | None:
    z, weights = stretched_draws(context, count, context.target.dimension)
    (potential, gradient), y = context.evaluate(z), context.outputs(z) - context.readout.centre
    y[:, context.readout.jacobian_norm == 0] = 0
    controls = np.zeros((2, *y.shape))
    if nonlinear is not None:
        controls = np.array(nonlinear.controls(z, gradient, np)) - np.array([0, 1])[:, None, None]
    ratios = (z**2).sum(axis=1) / 2 - potential
    finite = np.isfinite(ratios + gradient.sum(axis=1) + (y**4).sum(axis=1) + controls.sum(axis=(0, 2)))
    if not finite.any():
        return None
    weights = weights[finite] * np.exp(ratios[finite] - ratios[finite].max())
    if weights.sum() ** 2 < _LEAST_EFFECTIVE * count * (weights**2).sum():
        return None
    return _Sample(z[finite], gradient[finite], y[finite], controls[:, finite], weights / weights.mean())


@np.errstate(all="ignore")
def _fit(sample: _Sample, terms: np.ndarray) -> _Regression:
    seen = int((1 - _HELD_OUT) * len(terms))
    root, (first, second) = np.sqrt(sample.weights)[:, None], sample.controls
    design = np.hstack([root, root * terms])
    gram = design[:seen].T @ design[:seen]
    factor = linalg.cho_factor(gram + np.diag(1e-10 * gram.diagonal() + 1e-9), check_finite=False)

    def regress(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solution = linalg.cho_solve(factor, design[:seen].T @ (root * values)[:seen], check_finite=False)
        return solution, np.mean(((root * values)[seen:] - design[seen:] @ solution) ** 2, axis=0)

    of_mean, mean_left = regress(sample.y - first)
    mean = of_mean[0]
    # The pilot later subtracts mean × the first control variate from the second, to fit (y - mean)².
    of_square, square_left = regress((sample.y - mean) ** 2 - (second - mean * first))
    variance = np.average((sample.y - mean) ** 2, axis=0, weights=sample.weights)
    left = np.nan_to_num(np.maximum(mean_left / variance, square_left / (2 * variance**2)))
    return _Regression(np.stack([of_mean[1:], of_square[1:] + mean * of_mean[1:]], axis=1), left)
