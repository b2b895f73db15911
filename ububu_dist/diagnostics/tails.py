"""Looking far out along each parameter, for tails so heavy that error bars would be too small.

Chains cannot show such tails: they rarely go far enough, and until they do their errors look small.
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

# In posterior sds: where a search line is evaluated. Any nearer, a prior may still cut the tail off.
_STRAIGHT = np.array([20.0, 60.0])
_RIDGE_STEPS = 50
_MOMENTS_NEEDED = 4.1  # the error of an sd depends on the fourth moment
_NEGLIGIBLE = 1e-3  # of the fourth moment, in sds
_LINE_SECONDS, _RIDGE_SECONDS = 0.1, 1.0
_HESSIANS_PER_RIDGE, _MOST_RIDGES = 100, 4
_SEARCH = 30, 4  # the most Hessians for finding a ridge, and for each step along it
_OUTLYING = 7.0  # robust sds. Of 500 draws with no fourth moment, one is nearly always beyond this.
_DRAWS, _MOST_VALUES = (32, 512), 1 << 21  # the fewest and most draws; and the most draws × outputs
_WEIGHT = 0.5  # in `Tails`, for a tail that is shortened. The shortening then begins about 2 sds out.
# An exponential tail is shortened too, if its log density falls by less than _GENTLE in each sd and some draw
# lies _VISITED sds along it. A log scale has such a tail where the data favour a positive scale, and yet
# cannot rule out zero. A chain that goes there takes so long to return that it causes most of the error.
_GENTLE, _VISITED = 0.75, 4.5


class TailIndex(NamedTuple):
    """How heavy the tails of the outputs and of the parameters are."""

    outputs: np.ndarray  # [outputs]: the ν in P(|f| > t) ~ t^-ν. Infinite where the tail is light.
    long: Tails | None = None  # a transform that shortens the parameters' long tails, if there are any
    curved: bool = False  # a long tail follows a curved ridge, so that `long` cannot shorten it

    @property
    def heavy(self) -> np.ndarray:
        return self.outputs < _MOMENTS_NEEDED

    def light_in(self, bounded: np.ndarray) -> "TailIndex":
        """Mark as light the outputs in the mask `bounded`, since a bounded output has every moment."""
        return self._replace(outputs=np.where(bounded, np.inf, self.outputs))

    def notices(self, layout: Layout, quantiles: bool, drawn_in: bool) -> tuple[Notice, ...]:
        """The `heavy-tail` warning, if one is due. `drawn_in` says whether the run's map shortens tails."""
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
    """Two points in one tail of the parameter `axis`. `way` is -1 for the left tail and 1 for the right."""

    axis: int
    way: int
    points: np.ndarray  # [3, dimension]: the centre, the nearer point and the farther point
    log_mass: np.ndarray  # [2]: the log probability beyond each of the two, by Mills' ratio


@np.errstate(all="ignore")
def measure_tails(density: LogDensity, fit: Fit, curved: bool = True) -> TailIndex:
    """Search along each parameter and, if `curved`, along the ridges that any outlying draws lie on."""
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
    light = index >= _MOMENTS_NEEDED
    unbounded = light & ~density.probability_outputs()
    distances = np.abs(values - np.median(values, axis=0))[:, unbounded] / sd[unbounded]
    suspects = _suspects(draws, distances)
    if fit.z is not None and light.all():
        # A tail along a combination of parameters may stand out in no single output, but does in |z|².
        squares = np.sum(fit.z**2, axis=1, keepdims=True)
        usual, limit = chdtri(density.dimension, [0.5, FALSE_ALARM / len(squares)])  # if z is Gaussian
        suspects = _suspects(fit.x, _OUTLYING * squares / np.median(squares) * usual / limit) | suspects
    ridges = _ridges(density, centre, width, suspects, len(draws)) if curved else ()
    long_ridges = [line for line in ridges if is_long(line)]
    return TailIndex(index, Tails(centre, width, *weights) if weights.any() else None, bool(long_ridges))


def _index(log_mass: np.ndarray, values: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Each value's tail index. It is infinite if the tail has too little mass to affect the fourth moment."""
    sizes = np.maximum(np.abs(values[1:] - values[0]), sd)
    growth = np.log(sizes[1] / sizes[0])
    matters = log_mass[1] + 4 * np.log(sizes[1] / sd) > np.log(_NEGLIGIBLE)
    measurable = matters & np.isfinite(growth) & (growth > 0.1)
    return np.where(measurable, (log_mass[0] - log_mass[1]) / growth, np.inf)


def _straight_lines(density: LogDensity, centre: np.ndarray, width: np.ndarray) -> Iterator[_SearchLine]:
    """Search both tails of the widest parameters. Yield the lines on which the mass could still matter."""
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
    """Whether a tail with this mass could affect the fourth moment, even of the parameter's exponential."""
    return log_mass + 4 * _STRAIGHT[1] * max(width, 1) > np.log(_NEGLIGIBLE)


def _suspects(draws: np.ndarray, distances: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
    """The draws with an outlying distance, keyed by their most extreme parameter and its sign."""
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
    """Follow curved ridges, as in a horseshoe, which a straight line would leave at once.

    We fix one parameter, move the others to their mode, and integrate them out by Laplace's method. We start
    from the outlying draws, because from the centre the modes may lead into the narrow end of a funnel.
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

        # Far out, rounding defeats the search. In a funnel, the other parameters have no mode at all.
        with suppress(NumericalError, np.linalg.LinAlgError):
            for depth in depths:
                x = np.where(free, x, centre[axis] + way * width[axis] * depth)
                x, whitening = newton(density, x, whiten, tolerance=0.02)
                ridge.append((x, potential(density, x)[0] - np.linalg.slogdet(whitening.matrix[free])[1]))
                if not _could_matter(ridge[0][1] - ridge[-1][1], width[axis]):
                    ridge = []
                    break
        if (depths := depths[: len(ridge)]).max(initial=0) >= max(_STRAIGHT[0], 2 * first):
            points, marginal = map(np.array, zip(*ridge, strict=True))
            log_mass = marginal[0] - marginal - np.log(np.gradient(marginal, depths) * draws)
            ends = [np.searchsorted(depths, depths[-1] / 2), -2]
            yield _SearchLine(axis, way, np.vstack([centre, points[ends]]), log_mass[ends])
