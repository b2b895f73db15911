"""Looking far out along each parameter for tails too heavy to give honest error bars.

Chains cannot show this: they rarely go far enough, and until they do their errors look small.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from ububu_dist.base.layout import Layout, name_some
from ububu_dist.base.notices import FALSE_ALARM, Notice
from ububu_dist.density.interface import LogDensity
from ububu_dist.errors import NumericalError
from ububu_dist.mcmc.convergence import spread
from ububu_dist.transforms.fit import Fit
from ububu_dist.transforms.linear.basic import Dense
from ububu_dist.transforms.linear.curvature import dense_hessian, factorise
from ububu_dist.transforms.linear.mode import newton, potential
from ububu_dist.transforms.tails import Tails

# In posterior sds: where a ray is read. Nearer in, a prior may yet end it.
_STRAIGHT = np.array([20.0, 60.0])
_RIDGE_STEPS = 50
_MOMENTS_NEEDED = 4.1  # the error of an sd rests on the fourth moment
_NEGLIGIBLE = 1e-3  # of the fourth moment, in sds
_LINE_SECONDS, _RIDGE_SECONDS = 0.1, 1.0
_HESSIANS_PER_RIDGE, _MOST_RIDGES = 100, 4
_SEARCH = 30, 4  # the most Hessians to find a ridge, and for each step along it
_OUTLYING = 7.0  # spreads. Of 500 draws, a tail with no fourth moment nearly always has one beyond it.
_DRAWS, _MOST_VALUES = (32, 512), 1 << 21  # and draws × outputs
_WEIGHT = 0.5  # of a tail that is drawn in, which then begins about 2 sds out
# An exponential tail is drawn in too, if its log density falls by less than _GENTLE in each sd and some draw
# lies _VISITED sds along it. A log scale has such a tail where the data favour a positive scale, and yet
# cannot rule out zero. A chain that wanders there takes so long to return that it makes most of an error.
_GENTLE, _VISITED = 0.75, 4.5


class TailIndex(NamedTuple):
    outputs: np.ndarray  # for each, the ν in P(|f| > t) ~ t^-ν. Infinite where the tail is light.
    long: Tails | None = None  # draws in the parameters whose own density falls slowly
    curved: bool = False  # whether there is such a tail along a ridge too, where that map does not reach

    @property
    def heavy(self) -> np.ndarray:
        return self.outputs < _MOMENTS_NEEDED

    def light_in(self, bounded: np.ndarray) -> "TailIndex":
        """A bounded output has every moment, however it grows before it meets its bound."""
        return self._replace(outputs=np.where(bounded, np.inf, self.outputs))

    def notices(self, layout: Layout, quantiles: bool, drawn_in: bool) -> tuple[Notice, ...]:
        if not self.heavy.any():
            return ()
        message = (
            f"The posterior of {name_some(layout, np.flatnonzero(self.heavy))} has moments only up to order "
            f"about {max(self.outputs.min(), 0):.1f}: a mean needs 1, an sd 2, and their error bars twice "
            "that. Use a lighter-tailed prior, or report a logarithm or a probability in its place."
        )
        if quantiles:
            covered = not self.curved and (drawn_in or self.long is None)
            message += (
                " Its quantiles need no moments." if covered else " Its outer quantiles may be too narrow."
            )
        return (Notice("heavy-tail", message),)


class _SearchLine(NamedTuple):
    """A nearer and a farther point, beyond the centre along one parameter."""

    axis: int
    way: int
    points: np.ndarray  # those three, the centre first
    log_mass: np.ndarray  # beyond each of the two, by Mills' ratio


@np.errstate(all="ignore")
def measure_tails(density: LogDensity, fit: Fit) -> TailIndex:
    draws = fit.x[: int(np.clip(_MOST_VALUES // density.output_count, *_DRAWS))]
    centre, width, values = np.median(draws, axis=0), spread(draws), density.outputs(draws)
    sd, index = spread(values), np.full(density.output_count, np.inf)

    def is_long(line: _SearchLine) -> bool:
        nonlocal index
        index = np.fmin(index, _index(line.log_mass, density.outputs(line.points), sd))
        return bool(_index(line.log_mass, line.points[:, line.axis], width[line.axis]) < _MOMENTS_NEEDED)

    weights = np.zeros((2, density.dimension))
    for line in _straight_lines(density, centre, width):
        gentle = -np.diff(line.log_mass)[0] < _GENTLE * np.ptp(_STRAIGHT)
        visited = np.max(line.way * (fit.x[:, line.axis] - centre[line.axis])) > _VISITED * width[line.axis]
        weights[int(line.way > 0), line.axis] = _WEIGHT * (is_long(line) or (gentle and visited))
    distances = (
        np.abs(values - np.median(values, axis=0))[:, index >= _MOMENTS_NEEDED] / sd[index >= _MOMENTS_NEEDED]
    )
    suspects = _suspects(draws, distances)
    if fit.z is not None and np.all(index >= _MOMENTS_NEEDED):
        # A tail that lies askew may stand out in no one output.
        squares = np.sum(fit.z**2, axis=1, keepdims=True)
        usual, limit = chdtri(density.dimension, [0.5, FALSE_ALARM / len(squares)])  # of a Gaussian's
        suspects = _suspects(fit.x, _OUTLYING * squares / np.median(squares) * usual / limit) | suspects
    ridges = _ridges(density, centre, width, suspects, len(draws))
    curved = [line for line in ridges if is_long(line)]
    return TailIndex(index, Tails(centre, width, *weights) if weights.any() else None, bool(curved))


def _index(log_mass: np.ndarray, values: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Infinite where the tail, whatever its shape, holds too little to matter to the fourth moment."""
    sizes = np.maximum(np.abs(values[1:] - values[0]), sd)
    growth = np.log(sizes[1] / sizes[0])
    matters = log_mass[1] + 4 * np.log(sizes[1] / sd) > np.log(_NEGLIGIBLE)
    return np.where(
        matters & np.isfinite(growth) & (growth > 0.1), (log_mass[0] - log_mass[1]) / growth, np.inf
    )


def _straight_lines(density: LogDensity, centre: np.ndarray, width: np.ndarray) -> Iterator[_SearchLine]:
    """Along the widest parameters, wherever the density is still a number."""
    level = density.evaluate(centre)[0]
    for axis in np.argsort(-width, kind="stable")[: max(int(_LINE_SECONDS / (4 * density.row_seconds())), 2)]:
        for way in (-1, 1):
            step = way * width[axis] * np.eye(1, len(width), axis)[0]
            points = centre + np.outer([0, *_STRAIGHT], step)
            values, gradients = map(np.array, zip(*map(density.evaluate, points[1:]), strict=True))
            log_mass = level - values - np.log(gradients @ step)
            if _could_matter(log_mass[1], width[axis]):
                yield _SearchLine(axis, way, points, log_mass)


def _could_matter(log_mass: float, width: float) -> bool:
    """Not even an exponential of the parameter could outgrow a steeper fall than this."""
    return log_mass + 4 * _STRAIGHT[1] * max(width, 1) > np.log(_NEGLIGIBLE)


def _suspects(draws: np.ndarray, distances: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
    """The draws where a distance is outlying, by the parameter that lies furthest out there, and its way."""
    distances = np.nan_to_num(distances, posinf=0)
    columns = np.argsort(-distances.max(axis=0))[:_MOST_RIDGES]
    far = draws[distances.argmax(axis=0)[columns[distances.max(axis=0)[columns] > _OUTLYING]]]
    offsets = np.nan_to_num((far - np.median(draws, axis=0)) / spread(draws))
    axes = np.abs(offsets).argmax(axis=1)
    return {(axis, int(np.sign(row[axis]))): x for axis, row, x in zip(axes, offsets, far, strict=True)}


def _ridges(
    density: LogDensity,
    centre: np.ndarray,
    width: np.ndarray,
    suspects: dict[tuple[int, int], np.ndarray],
    draws: int,
) -> Iterator[_SearchLine]:
    """A straight ray leaves a curved ridge at once, as in a horseshoe, and finds no mass.

    So these hold one parameter, take the others to their mode, and integrate them out by Laplace's method.
    They set out from the outlying draws, since from the centre the modes may lead down a funnel's neck.
    """
    seconds = _HESSIANS_PER_RIDGE * density.hessian_seconds()
    affordable = 0 if density.dimension < 2 or density.model.well_behaved else int(_RIDGE_SECONDS / seconds)
    for (axis, way), x in list(suspects.items())[:affordable]:
        free, first, ridge = np.arange(len(centre)) != axis, abs(x - centre)[axis] / width[axis], list[Any]()
        depths = np.geomspace(first, max(_STRAIGHT[1], 3 * first), _RIDGE_STEPS)
        hessians = 0

        def whiten(at: np.ndarray, free: np.ndarray = free, ridge: list = ridge) -> Dense:
            nonlocal hessians
            if (hessians := hessians + 1) > _SEARCH[0] + _SEARCH[1] * len(ridge):
                raise NumericalError("The ridge is lost.")
            whitening = factorise(dense_hessian(density, at)[np.ix_(free, free)]).whitening
            return Dense(np.eye(len(free))[:, free] @ whitening.matrix)

        # Far enough out rounding defeats the search, and in a funnel the others have no mode at all.
        with suppress(NumericalError, np.linalg.LinAlgError):
            for depth in depths:
                x = np.where(free, x, centre[axis] + way * width[axis] * depth)
                x, whitening = newton(density, x, whiten, tolerance=0.02)
                assert isinstance(whitening, Dense)
                ridge.append((x, potential(density, x)[0] - np.linalg.slogdet(whitening.matrix[free])[1]))
                if not _could_matter(ridge[0][1] - ridge[-1][1], width[axis]):
                    ridge = []
                    break
        if (depths := depths[: len(ridge)]).max(initial=0) >= max(_STRAIGHT[0], 2 * first):
            points, marginal = map(np.array, zip(*ridge, strict=True))
            log_mass = marginal[0] - marginal - np.log(np.gradient(marginal, depths) * draws)
            ends = [np.searchsorted(depths, depths[-1] / 2), -2]
            yield _SearchLine(axis, way, np.vstack([centre, points[ends]]), log_mass[ends])
