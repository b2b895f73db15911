"""Building the sparse map: the field's Gaussian is computed at a design of scales, and then interpolated."""

from collections.abc import Callable
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ububu_dist.errors import NumericalError
from ububu_dist.transforms.sparse.elimination import Elimination
from ububu_dist.transforms.sparse.factor import Coefficients
from ububu_dist.transforms.sparse.field import Field
from ububu_dist.transforms.sparse.marginal import Laplace, LatentGaussian
from ububu_dist.transforms.sparse.splines import Splines, stretching
from ububu_dist.transforms.sparse.sweep import Sweep

# The first spacing on an axis, in sds or on the unconstrained scale, whichever is less; and its growth.
_SPACING, _FINEST, _GROWTH = 1.5, 0.5, 1.6
_POINTS = (2, 8)  # on each side of an axis
_SLIGHT = 2e-3  # the design is extended until less than this share of a scale's variance lies beyond it
_DEPTH = 16.0  # nats above the mode. Higher points have too little mass to count in fitting the skew.
_STRAIGHT = 0.25  # on the unconstrained scale. Within this of the centre, one cubic is enough.
_LONG_AXIS = 2.0  # on the unconstrained scale: over such a span, a scale changes sevenfold
# Each crossed pair adds about 10 features and 25 design points. These are the most pairs, and the most pairs
# times coefficients.
_MOST_CROSSED, _CROSSED_VALUES = 6, 1 << 19
_LEAST_STRETCH = 0.2
_FOLLOWED = 1 << 15  # entries of the dense block that vary with the scales. Its last columns matter most.
_PIECES = 2 ** np.arange(5, 14)  # the possible numbers of entries in a piece of a `Sweep`
_LOOP = 32  # starting a piece takes as long as this many entries


class _DesignPoint(NamedTuple):
    a: np.ndarray
    rise: float  # the marginal potential, less that at the centre
    values: list[np.ndarray]  # the mode, then the coefficients


def follow(laplace: Laplace, centre: LatentGaussian, frame: np.ndarray) -> tuple[Field, float]:
    """Returns the map, and the greatest share of a scale's variance that lies beyond the design."""
    structure, eye, usual = laplace.structure, np.eye(len(frame)), centre.factor.coefficients
    origin, size = centre.x[structure.scales], len(usual.dense)

    def listed(a: np.ndarray, found: LatentGaussian) -> _DesignPoint:
        own = found.factor.coefficients
        last = (own.dense - usual.dense)[:, max(size - _FOLLOWED // max(size, 1), 0) :].T.copy()
        return _DesignPoint(
            a, found.potential - centre.potential, [found.x[structure.latent], *own._replace(dense=last)]
        )

    def walk(direction: np.ndarray) -> list[_DesignPoint]:
        here, points, reach = centre, list[_DesignPoint](), 0.0
        step = min(_SPACING, _FINEST / np.abs(frame @ direction).max())
        while len(points) < _POINTS[0] or (
            _beyond(frame, *points[-2:]) > _SLIGHT and len(points) < _POINTS[1]
        ):
            reach += step * _GROWTH ** max(len(points) - 1, 0)
            try:
                here = laplace.beside(here, origin + frame @ direction * reach)
            except NumericalError:  # at a very small scale, rounding defeats the search for the mode
                if len(points) < _POINTS[0]:
                    raise
                break
            points.append(listed(reach * direction, here))
        return points

    sides = [(walk(-axis), walk(axis)) for axis in eye]
    splines = _splines(origin, frame, sides)
    pairs = [
        sides[i][way][0].a + sides[j][way][0].a for i, j in combinations(range(len(eye)), 2) for way in (0, 1)
    ]
    design = [point for both in sides for side in both for point in side]
    design += [listed(a, laplace.beside(centre, origin + frame @ a)) for a in pairs]
    # A scale that may be near zero changes how the field depends on the other scales, as when one level of a
    # nested model takes over the variance of another. So its design points get neighbours on other axes.
    spans = np.abs(frame).max(axis=0, initial=0) * np.abs(splines.ends).max(axis=0, initial=0)
    crossed = [
        (i, j) for j in np.argsort(-spans) for i in range(len(eye)) if i != j and spans[j] > _LONG_AXIS
    ]
    crossed = (
        crossed[: min(_MOST_CROSSED, _CROSSED_VALUES // sum(each.size for each in design[0].values))]
        if crossed
        else []
    )
    for i, j in crossed:
        for a in (point.a + side[0].a for side in sides[i] for point in (*sides[j][0], *sides[j][1])):
            with suppress(NumericalError):
                design.append(listed(a, laplace.beside(centre, origin + frame @ a)))
    products = [(i, int(place)) for i, j in crossed for place in np.flatnonzero(splines.basis_axes() == j)]
    splines = splines._replace(crossed=np.reshape(products, (-1, 2)).T.astype(np.int32))
    mode, *fitted = _fitted(lambda a: splines.features(a, np), listed(0 * origin, centre), design)
    own, order = Coefficients(*fitted), np.append(structure.scales, structure.latent).astype(np.int32)
    field = Field(
        np.argsort(order).astype(np.int32),
        order,
        splines,
        mode,
        own.log_sd,
        own.border,
        own.dense,
        own.sums,
        own.log_shrinking,
        np.reshape([each.ones[structure.field] for each in structure.sums], (-1, len(structure.field))),
        np.ascontiguousarray(usual.dense.T),
        _in_pieces(structure.elimination, own.weights.T),
        structure.elimination.ends.astype(np.int32),
    )
    return field, max((_beyond(frame, *side[-2:]) for both in sides for side in both), default=0.0)


def _splines(
    origin: np.ndarray, frame: np.ndarray, sides: list[tuple[list[_DesignPoint], list[_DesignPoint]]]
) -> Splines:
    """Skew each axis so that its marginal is about standard normal in z. Inner design points become knots."""
    from scipy.optimize import lsq_linear  # loading takes 0.2 s, and few models need it

    stretch, ends = np.zeros((3, len(frame))), np.zeros((2, len(frame)))
    axes, knots = list[int](), list[float]()
    for axis, (left, right) in enumerate(sides):
        a, rise = np.array([(point.a[axis], point.rise) for point in (*left, *right)]).T
        z = np.sign(a) * np.sqrt(2 * np.maximum(rise, 0))
        weights = (rise < max(_DEPTH, np.sort(rise)[1] + 1)) / np.abs(a)
        terms = stretching(z, np)[0].T * weights[:, None]
        stretch[:, axis] = lsq_linear(terms, a * weights, ([_LEAST_STRETCH, 0, 0], np.inf), "bvls").x
        straight = _STRAIGHT / np.abs(frame[:, axis]).max()
        ends[:, axis] = min(a.min(), -straight), max(a.max(), straight)
        inner = np.sort([0, *a])[2:-2] if np.abs(a).max() > straight else a[:0]  # de Boor's not-a-knot ends
        axes, knots = axes + [axis] * len(inner), [*knots, *inner]
    return Splines(
        origin, frame, stretch, ends, np.array(axes, np.int32), np.array(knots), np.zeros((2, 0), np.int32)
    )


def _fitted(
    features: Callable[[np.ndarray], np.ndarray], centre: _DesignPoint, design: list[_DesignPoint]
) -> list[np.ndarray]:
    """Each array's weights on the features: exact at the centre, and nearly so along the axes."""
    rows = np.reshape([features(point.a)[1:] for point in design], (len(design), len(features(centre.a)) - 1))
    weights = np.array([1 if np.count_nonzero(point.a) == 1 else 1e-3 for point in design])
    shares = np.linalg.pinv(rows * weights[:, None]) * weights
    fitted = []
    for number, usual in enumerate(centre.values):
        changes = np.reshape([point.values[number] - usual for point in design], (len(design), *usual.shape))
        fitted.append(np.concatenate([usual[None], np.tensordot(shares, changes, 1)]))
    return fitted


def _beyond(frame: np.ndarray, inner: _DesignPoint, last: _DesignPoint) -> float:
    """The share of a scale's variance beyond `last`, if its potential goes on rising as it does from `inner`.

    The share is 0 for a scale with a small sd, whose marginal is close to Gaussian.
    """
    near, far = (float(np.abs(point.a).max()) for point in (inner, last))
    if 2 * np.abs(frame @ last.a).max() < _STRAIGHT and last.rise > far**2 / 4:
        return 0.0
    slope = (last.rise - inner.rise) / (far - near)
    if not slope > 0:
        return 1.0
    return min(np.exp(-last.rise) / slope * (far + 1 / slope) ** 2 / np.sqrt(2 * np.pi), 1.0)


def _in_pieces(elimination: Elimination, weights: np.ndarray) -> Sweep:
    """Each round is padded to whole pieces, so that one compiled loop serves any number of rounds."""
    counts = np.diff(np.searchsorted(elimination.earlier, [0, *elimination.ends]))
    length = int(min(_PIECES, key=lambda each: np.sum(-(-counts // each)) * (each + _LOOP)))
    padding = -counts % length
    places = np.arange(len(weights)) + np.repeat(np.cumsum(padding) - padding, counts)

    def laid_out(values: np.ndarray) -> np.ndarray:
        padded = np.zeros((int(np.sum(counts + padding)), *values.shape[1:]), values.dtype)
        padded[places] = values
        return padded.reshape(len(padded) // length, length, *values.shape[1:])

    earlier, later = (laid_out(each.astype(np.int32)) for each in (elimination.earlier, elimination.later))
    return Sweep(earlier, later, laid_out(weights))
