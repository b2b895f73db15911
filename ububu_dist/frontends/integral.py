"""The integral of a density over a few coordinates, or over many independent ones, without Markov chains.

A prior may be far wider than its posterior, and have heavy tails, so a run's chains cannot integrate it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

Integrand = Callable[[np.ndarray], np.ndarray]  # the log density at each row; NaN counts as a density of 0

_TRIALS = 32  # the random points in a test, and the entries that are integrated if all seem alike
_MOST_QUADRATURES = 1000  # each takes about 1,000 values of the density
_RELATIVE_ERROR, _MOST_PANELS = 1e-9, 4096  # of one quadrature
# A constraint's exponential or logistic function begins to round to its bound at about this distance.
_SATURATION = 30.0
_MOST_SAMPLED = 16  # coordinates. With more, importance sampling would not reach the error below.
_ENOUGH, _MOST_ERROR = 0.003, 0.005  # standard errors, in nats: the target, and the most that is accepted
_ROUNDS, _ROUND_SIZE, _FINAL_ROUNDS = 40, 1 << 10, 256
_HEAVY = 0.15  # the weight of the Cauchy in each coordinate's proposal, a normal-Cauchy mixture


class LogMass(NamedTuple):
    value: float  # infinite if the density is improper, and NaN if the integral could not be found
    error: float = 0.0


UNKNOWN = LogMass(math.nan)


def restricted(log_density: Integrand, point: np.ndarray, coordinates: Any) -> Integrand:
    """The log density as a function of some coordinates, with the others fixed at their values in `point`."""

    def of_coordinates(values: np.ndarray) -> np.ndarray:
        rows = np.tile(point.astype(float), (len(values), 1))
        rows[:, coordinates] = values
        return log_density(rows)

    return of_coordinates


@np.errstate(all="ignore")
def log_integral(log_density: Integrand, start: np.ndarray, constrained: bool) -> LogMass:
    """The log of a density's integral over all real values of its coordinates.

    Args:
        log_density: Takes [rows, coordinates].
        start: A point where the density is positive.
        constrained: Whether the coordinates are the logarithms or logits of bounded parameters.
    """

    def values(rows: np.ndarray) -> np.ndarray:
        blocks = np.array_split(rows, min(len(rows), 1 + rows.size // (1 << 20)))
        found = np.concatenate(list(map(log_density, blocks)))
        return np.where(np.isfinite(found), found, -np.inf)

    random = np.random.default_rng(0)
    if not np.isfinite(values(start[None])[0]):
        return UNKNOWN
    if _is_a_product(values, start, random):
        return _by_quadrature(values, start, constrained, random)
    return _by_importance(values, start, random) if len(start) <= _MOST_SAMPLED else UNKNOWN


def _is_a_product(values: Integrand, start: np.ndarray, random: np.random.Generator) -> bool:
    """Whether the coordinates are independent: p(x)p(y) is unchanged if x and y swap some coordinates."""
    shape = _TRIALS, len(start)
    one, other = start + np.geomspace(1e-3, 4, _TRIALS)[:, None] * random.uniform(-1, 1, (2, *shape))
    swapped = random.random(shape) < 0.5
    after = values(np.where(swapped, one, other)) + values(np.where(swapped, other, one))
    return np.allclose(values(one) + values(other), after, rtol=1e-10, atol=1e-7)


def _by_quadrature(
    values: Integrand, start: np.ndarray, constrained: bool, random: np.random.Generator
) -> LogMass:
    def along(point: np.ndarray, axis: int) -> float:
        """The log of the integral along one axis, divided by the density at the point."""
        level, line = values(point[None])[0], restricted(values, point, axis)
        return _quadrature(lambda t: line(t) - level, point[axis], constrained)

    if len(start) > _TRIALS:  # an array's entries often share one prior, and then a few integrals suffice
        same = np.full_like(start, start[0])
        shuffled = [start, *(random.permutation(start) for _ in range(4))]
        if np.ptp(values(np.array(shuffled))) < 1e-7 and np.isfinite(level := values(same[None])[0]):
            some = [along(same, axis) for axis in random.choice(len(start), _TRIALS, replace=False)]
            if not np.ptp(some) > _RELATIVE_ERROR:
                return LogMass(level + len(start) * some[0])
    if len(start) > _MOST_QUADRATURES:
        return UNKNOWN
    return LogMass(values(start[None])[0] + sum(along(start, axis) for axis in range(len(start))))


def _quadrature(line: Integrand, start: float, constrained: bool) -> float:
    """Adaptive Simpson's rule, on panels that widen with their distance from the start and from zero."""
    widths = np.outer([-1, 1], 2.0 ** np.arange(-20, 51, 2)).ravel()
    edges = np.unique([*(start + widths), *widths[np.abs(widths) < 1], start, 0, -_SATURATION, _SATURATION])
    heights = line(edges)
    masses = heights + np.log1p(np.abs(edges - start))  # the approximate log mass near each edge
    near = masses[(np.abs(edges) < _SATURATION) | (edges == start)]
    inside, done = np.ones(len(edges), bool), [-math.inf]
    for way in (-1, 1):
        far = np.flatnonzero(way * edges >= max(_SATURATION, way * start))[::way]
        # Beyond _SATURATION a constraint rounds to its bound, so stop at the first negligible value.
        usable = np.isfinite(heights[far]) & (masses[far] > near.max() - _SATURATION)
        count = np.argmin([*usable, False]) if constrained else len(far) * usable[-1]
        if count:  # the density is still positive at the last edge, so assume an exponential tail
            end = far[count - 1]
            fall = (heights[end - way] - heights[end]) / abs(edges[end - way] - edges[end])
            done.append(heights[end] - math.log(fall) if fall > 0 else math.inf)
            if done[-1] > masses.max() - _SATURATION / 3 and not constrained:
                return math.inf if masses[end] > masses[end - way] - 1e-3 else math.nan
        inside[far[max(count, 1) :]] = not constrained
    if math.inf in done:
        return math.inf
    edges, heights = edges[inside], heights[inside]
    left, width = edges[:-1], np.diff(edges)
    logs = np.column_stack([heights[:-1], line(left + width / 2), heights[1:]])
    while 0 < len(left) <= _MOST_PANELS:
        quarters = line(np.concatenate([left + width / 4, left + 3 * width / 4])).reshape(2, -1).T
        five = np.insert(logs, [1, 2], quarters, axis=1)
        coarse = logsumexp(logs, b=np.array([1, 4, 1]) / 6, axis=1) + np.log(width)
        fine = logsumexp(five, b=np.array([1, 4, 2, 4, 1]) / 12, axis=1) + np.log(width)
        total = logsumexp([*done, *fine])
        rough = np.abs(np.exp(fine - total) - np.exp(coarse - total)) > _RELATIVE_ERROR
        done += list(fine[~rough])
        left, width = np.append(left[rough], (left + width / 2)[rough]), np.tile(width[rough] / 2, 2)
        logs = np.vstack([five[rough, :3], five[rough, 2:]])
    return math.nan if len(left) else float(logsumexp(done))


def _by_importance(values: Integrand, start: np.ndarray, random: np.random.Generator) -> LogMass:
    """Importance sampling, from a proposal whose mean and covariance are refitted in rounds."""
    centre, factor = start, np.eye(len(start))

    def draws() -> tuple[np.ndarray, np.ndarray]:
        shape = _ROUND_SIZE, len(start)
        z = np.where(
            random.random(shape) < _HEAVY, random.standard_cauchy(shape), random.standard_normal(shape)
        )
        own = (1 - _HEAVY) * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi) + _HEAVY / math.pi / (1 + z**2)
        return z, values(centre + z @ factor.T) - np.log(own).sum(axis=1) + np.linalg.slogdet(factor)[1]

    for _ in range(_ROUNDS):
        z, logs = draws()
        # The largest weights are truncated, so that a fit never rests on a few draws.
        if not np.isfinite(cap := np.sort(logs)[-8 * len(start)]):
            factor = factor / 4
            continue
        weights = np.exp(np.minimum(logs - cap, 0))
        centre = centre + factor @ np.average(z, axis=0, weights=weights)
        # A Cauchy density has infinite covariance, so distant draws are given less weight here.
        spread = np.cov(z.T, aweights=weights / (1 + (z**2).mean(axis=1) / _ROUNDS), bias=True)
        factor = factor @ np.linalg.cholesky(spread + 1e-12 * np.eye(len(start)))
    logs, error = np.zeros(0), math.inf
    while error > _ENOUGH and len(logs) < _FINAL_ROUNDS * _ROUND_SIZE:
        logs = np.concatenate([logs, *(draws()[1] for _ in range(_TRIALS))])
        value = logsumexp(logs) - math.log(len(logs))
        error = float(np.exp(logs - value).std() / math.sqrt(len(logs)))
    return LogMass(value, error) if error < _MOST_ERROR else UNKNOWN
