"""The change of variables between our flat vector x and Stan's own unconstrained parameters.

The two differ in the order of a matrix's entries, and in how a long `sum_to_zero_vector` is stored. Stan uses
Helmert contrasts, each of which mixes many entries, so that a sparse Hessian becomes dense. We use the
entries themselves, less a multiple of their sum, as PyMC does. Both are orthonormal.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ububu_dist.density.routine import Routine
from ububu_dist.errors import ModelCodeError

LONG = 100  # entries of a sum_to_zero_vector. The warm-up's low-rank metric can handle a shorter one.
# A unit vector is x/|x|, so we may choose the law of |x|. Stan's choice leaves a funnel at zero. We multiply
# it by this power of |x|, which is then about 3 ± 0.7. More would make a thin shell.
RADIAL_POWER = 8


class StanCoordinates(NamedTuple):
    """The orthogonal map between x and Stan's vector. The last axis of an array holds the coordinates."""

    places: np.ndarray  # for each entry of x, its place in Stan's vector
    zero_sums: tuple[slice, ...] = ()  # the slices of x that are long sum_to_zero_vectors

    def to_stan(self, x: np.ndarray) -> np.ndarray:
        point = np.empty(x.shape)
        point[..., self.places] = x
        for own in self.zero_sums:
            point[..., self.places[own]] = _contrasts(x[..., own])
        return point

    def from_stan(self, point: Any, numpy: Any = np) -> Any:
        """The inverse of `to_stan`. It is also its transpose, and so converts a gradient."""
        x = point[..., self.places]
        for own in self.zero_sums:
            x = numpy.concatenate([x[..., : own.start], _entries(x[..., own], numpy), x[..., own.stop :]], -1)
        return x


@dataclass(eq=False)
class Reordered:
    """Makes a `Routine` of Stan's vector take x. It returns the results at the positions `picks`."""

    routine: Routine
    coordinates: StanCoordinates
    picks: np.ndarray

    def __post_init__(self) -> None:
        self.size, self.solves = len(self.picks), self.routine.solves

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, ModelCodeError | None]:
        results, failure = self.routine(self.coordinates.to_stan(points))
        return results.take(self.picks, axis=1), failure


@dataclass(eq=False)
class ReorderedDensity:
    """A `Routine` for the log density of x and its gradient. `unit_vectors` has their places in x."""

    routine: Routine
    coordinates: StanCoordinates
    unit_vectors: list[np.ndarray]

    def __post_init__(self) -> None:
        self.size, self.solves = self.routine.size, self.routine.solves

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, ModelCodeError | None]:
        results, failure = self.routine(self.coordinates.to_stan(points))
        results[:, 1:] = self.coordinates.from_stan(results[:, 1:])
        for places in self.unit_vectors:
            squares = np.sum(points[:, places] ** 2, axis=-1, keepdims=True, dtype=float)
            with np.errstate(all="ignore"):
                results[:, 0] += RADIAL_POWER / 2 * np.log(squares).reshape(len(points), -1).sum(axis=1)
                results[:, 1 + places] += RADIAL_POWER * points[:, places] / squares
        return results, failure


def _contrasts(own: np.ndarray) -> np.ndarray:
    counts = np.arange(1.0, own.shape[-1] + 1)
    root, total = (len(counts) + 1) ** 0.5, own.sum(axis=-1, keepdims=True, dtype=float)
    vector = np.concatenate([own - total / (root + root**2), -total / root], axis=-1)
    return (vector.cumsum(axis=-1)[..., :-1] - counts * vector[..., 1:]) / (counts * (counts + 1)) ** 0.5


def _entries(contrasts: Any, numpy: Any) -> Any:
    counts = np.arange(1.0, contrasts.shape[-1] + 1)
    parts = contrasts / (counts * (counts + 1)) ** 0.5
    later, earlier, zero = parts[..., ::-1].cumsum(axis=-1)[..., ::-1], counts * parts, 0 * parts[..., :1]
    vector = numpy.concatenate([later, zero], -1) - numpy.concatenate([zero, earlier], -1)
    return vector[..., :-1] - vector[..., -1:] / (1 + (len(counts) + 1) ** 0.5)
