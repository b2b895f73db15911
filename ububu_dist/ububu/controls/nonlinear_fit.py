"""Fits the nonlinear control variates.

Directions come from secants through the centre. Coefficients come from least squares at draws from the
standard Gaussian, which the posterior of z approximates. Neither needs a derivative of the outputs.
"""

import itertools

import numpy as np
from scipy.special import logsumexp

from ububu_dist.ububu.controls.nonlinear import TERMS, NonlinearControls
from ububu_dist.ububu.pilot import probes
from ububu_dist.ububu.pilot.context import Context
from ububu_dist.ububu.worker.engine import Engine

_MOST_DENSE = 1 << 17  # entries of J. A larger J keeps only its leading columns, and `_PICKS` more per row.
_PICKS = 3
_LEAST_PICK = 0.01  # of a row's squared length, on average. A smaller entry is not worth its cost per step.
_DRAWS, _BRIEF_DRAWS = (512, 16384), 4096  # the last is the most for a run that needs little precision
_MOST_ELEMENTS = 1 << 20  # draws × outputs
_WARPS = np.array([0.0, 0.15, -0.15, 0.3, -0.3])  # at 0.3, a field can grow 10,000-fold by 6 sds
_WARP_GAIN = 0.7  # a warp must bring the residual variances below this share of those without one
# A warp must also leave less than this share of y² unexplained. Where the fit is poor, chains go further out
# than Gaussian draws, and a warp would greatly magnify those excursions.
_WARP_RESIDUAL = 0.1
_STRETCH = 2.2  # the factor on one driver in half the draws: a square's variance lies mostly in the tails
_PIECES = 2  # calls to the workers. They are few, because each returns a matrix per output.
_PRIOR_DRAWS = 2.0  # a ridge penalty on each nonlinear term, worth this many draws


def fit_nonlinear(context: Context, centre: np.ndarray, finer: bool) -> NonlinearControls:
    """`centre` holds the outputs at z = 0. With `finer`, the fit may use more draws."""
    dimension, outputs = context.target.dimension, context.target.output_count
    traits, small = context.geometry.traits, dimension * outputs <= _MOST_DENSE
    leading, picks, weights = _directions(context, dimension if small else traits.leading)
    leading, weights = _normalised(leading, weights)
    drivers = _drivers(context, traits.drivers)
    controls = NonlinearControls(leading, picks, weights, drivers, warp=0, coefficients=0)
    warps = _WARPS if small else _WARPS[:1]  # with many groups, the scales' posteriors are narrow
    most = _DRAWS[1] if finer else _BRIEF_DRAWS
    count = int(np.clip(_MOST_ELEMENTS // max(outputs, dimension), _DRAWS[0], most))
    draws = stretched_draws(context, count, traits.drivers)
    parts = context.pieces(
        _normal_equations,
        *draws,
        per_batch=len(draws[0]) // _PIECES,
        controls=controls,
        centre=centre,
        warps=warps,
        dtype=context.dtype,
        width=context.sizing.point_width,
    )
    solutions, residuals = _least_squares(np.sum(parts, axis=0))
    risky = np.where(residuals[..., 1] < _WARP_RESIDUAL, 1, np.inf)
    best = np.argmin(residuals.prod(axis=-1) * np.where(warps[:, None] == 0, _WARP_GAIN**2, risky), axis=0)
    first, second = solutions[best, np.arange(outputs)].T
    # The pilot later subtracts a multiple of the first control variate from the second, to fit (y - mean)².
    coefficients = np.array([first[1:], second[1:] - first[0] * first[1:]])
    return controls._replace(
        warp=warps[best], coefficients=np.where(np.isfinite(coefficients), coefficients, 0)
    )


def _least_squares(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of a constant and each term, for y and y²; and the share of each left unexplained."""
    gram, products = sums[..., :-2, :-2], sums[..., :-2, -2:]
    squares = np.einsum("...ii->...i", sums)[..., -2:]
    ridge = np.diag(np.where(np.arange(1 + TERMS) > 2, _PRIOR_DRAWS, 1e-9))
    solutions = np.linalg.solve(gram * (1 + 1e-10 * np.eye(1 + TERMS)) + ridge, products)
    residuals = 1 - (solutions * products).sum(axis=-2) / np.maximum(squares, 1e-300)
    return solutions, np.maximum(residuals, 1e-6)


def _directions(context: Context, dense: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns J, as its first `dense` columns, and the indices and values of its other entries."""
    dimension, outputs = context.target.dimension, context.target.output_count
    (leading,) = context.at_points(_secants, np.arange(dense))
    picks, weights = np.zeros((0, outputs), int), np.zeros((0, outputs))
    if dense < dimension:
        picks, weights = context.at_points(_largest_secants, np.arange(dense, dimension))
        picks, weights = largest(picks, weights)
    worthwhile = (_normalised(leading, weights)[1] ** 2).mean(axis=1) > _LEAST_PICK
    return leading, picks[worthwhile], weights[worthwhile]


def _drivers(context: Context, drivers: int) -> np.ndarray:
    """For each output, flag the driver that covaries most with the output's distance from its median."""
    z = context.normals(_DRAWS[0])
    y = np.nan_to_num(context.outputs(z), posinf=0, neginf=0)
    distance = np.sqrt(np.abs(y - np.median(y, axis=0)))  # the root keeps a few far draws from deciding
    return np.eye(drivers)[:, np.abs(z[:, :drivers].T @ (distance - distance.mean(axis=0))).argmax(axis=0)]


def _normalised(leading: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    length = np.sqrt((leading**2).sum(axis=0) + (weights**2).sum(axis=0))
    length[length == 0] = 1
    return leading / length, weights / length


def stretched_draws(context: Context, count: int, drivers: int) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian draws, half with one driver stretched; and their importance weights, which are at most 2."""
    z, stretched = context.normals(count), np.arange(1, count, 2)
    z[stretched, stretched // 2 % drivers] *= _STRETCH
    ratios = z[:, :drivers] ** 2 * (1 - _STRETCH**-2) / 2 - np.log(_STRETCH * drivers)
    return z, 2 * np.exp(-np.logaddexp(0, logsumexp(ratios, axis=1)))


def largest(picks: np.ndarray, weights: np.ndarray, count: int = _PICKS) -> tuple[np.ndarray, np.ndarray]:
    """For each output, the `count` entries of greatest absolute weight, in descending order."""
    sizes, outputs, rows = np.abs(weights), np.arange(weights.shape[1]), []
    for _ in range(min(count, len(weights))):
        rows.append(sizes.argmax(axis=0))
        sizes[rows[-1], outputs] = -1
    return picks[rows, outputs], weights[rows, outputs]


# The rest are probes, which run on a worker.


def _secants(engine: Engine, coordinates: np.ndarray, *, dtype: str, width: int) -> tuple[np.ndarray]:
    """Each output's slope between one sd either side of the centre, [coordinates, outputs]."""
    units = np.zeros((len(coordinates), engine.target.dimension))
    units[np.arange(len(units)), coordinates] = 1
    ahead, behind = (probes.outputs(engine, way * units, dtype=dtype, width=width)[0] for way in (1, -1))
    with np.errstate(all="ignore"):
        return (np.nan_to_num((ahead - behind) / 2, posinf=0, neginf=0),)


def _largest_secants(
    engine: Engine, coordinates: np.ndarray, *, dtype: str, width: int
) -> tuple[np.ndarray, np.ndarray]:
    picks, weights = np.zeros((0, engine.target.output_count), int), np.zeros((0, engine.target.output_count))
    for part in np.split(coordinates, range(width, len(coordinates), width)):
        (slopes,) = _secants(engine, part, dtype=dtype, width=width)
        picks, weights = largest(
            np.vstack([picks, np.broadcast_to(part[:, None], slopes.shape)]), np.vstack([weights, slopes])
        )
    return picks, weights


def _normal_equations(
    engine: Engine,
    z: np.ndarray,
    weights: np.ndarray,
    *,
    controls: NonlinearControls,
    centre: np.ndarray,
    warps: np.ndarray,
    dtype: str,
    width: int,
) -> np.ndarray:
    """Weighted products of 1, the terms, y and y², as [warps, outputs, rows, columns]."""
    sums = np.zeros((len(warps), len(centre), TERMS + 3, TERMS + 3))
    gradients = probes.evaluate(engine, z, dtype=dtype, width=width)[1]
    y = probes.outputs(engine, z, dtype=dtype, width=width)[0] - centre
    rows = max(_MOST_ELEMENTS // TERMS // len(centre), 32)
    with np.errstate(all="ignore"):
        for (total, warp), first in itertools.product(zip(sums, warps, strict=True), range(0, len(z), rows)):
            own = slice(first, first + rows)
            terms = controls._replace(warp=warp).terms(z[own], gradients[own], np)
            columns = np.array([np.ones_like(y[own]), *terms, y[own], y[own] ** 2])
            columns *= np.sqrt(weights[own, None])
            columns[:, ~np.isfinite(columns.sum(axis=0))] = 0
            columns = np.ascontiguousarray(columns.transpose(2, 0, 1))
            total += columns @ columns.mT
    return sums
