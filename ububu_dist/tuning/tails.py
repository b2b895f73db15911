"""Looking far out along each parameter for tails too heavy to give honest error bars.

Chains cannot show this: they rarely go far enough, and until they do their errors look small.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ububu_dist.geometry.ensemble import spread
from ububu_dist.geometry.ridges import follow_ridge
from ububu_dist.models.target import Target
from ububu_dist.multilevel.layout import name_some
from ububu_dist.multilevel.records import Notice
from ububu_dist.tuning.exploration import Exploration
from ububu_dist.tuning.laboratory import Laboratory

_DISTANCES = np.array([20.0, 60.0])  # in posterior sds
_BENT_DISTANCES = np.array([6.0, 10.0])  # through a transport, which has stretched any long tail already
_MOMENTS_NEEDED = 4.1  # the error of an sd rests on the fourth moment
_NEGLIGIBLE = 1e-3  # of the fourth moment, in sds
_DRAWS = 32
_SECONDS = 0.1
_MOST_AXES = 500
_RIDGE_SDS = np.arange(0, _BENT_DISTANCES[-1] + 0.5, 0.5)
_OUTLYING = 7.0  # spreads. Of 500 draws, a tail with no fourth moment nearly always has one beyond it.
_TOP_SHARE = 50  # one draw in this many shows which parameter drives an output's tail
_MOST_RIDGES, _RIDGE_SECONDS, _HESSIANS_PER_RIDGE = 4, 10.0, 100
_PRODUCT, _FACTOR = 8.0, 3e-11  # a Hessian product, in gradients; seconds to factorise, per cubed dimension
_MOST_ELEMENTS = 1 << 21


class Ray(NamedTuple):
    """A nearer and a farther point along one direction."""

    potential: np.ndarray
    slope: np.ndarray
    outputs: np.ndarray
    distances: np.ndarray  # in sds

    @property
    def is_long(self) -> bool:
        """Whether the tail is heavy in the coordinates of the ray itself, so that chains cannot cover it."""
        along = self._replace(outputs=self.distances[:, None])
        return bool(_tail_index(along, np.zeros(1), np.ones(1)) < _MOMENTS_NEEDED)


def check_tails(
    found: Exploration, model: Target, draws: np.ndarray, quantiles: bool
) -> tuple[np.ndarray, tuple[Notice, ...]]:
    """Which outputs have such tails, and a notice of them. `draws` are in the model's own coordinates."""
    lab = found.lab
    sd = np.concatenate(
        [np.sqrt(lab.variances)[: lab.target.reported_parameters], spread(lab.derived(found.points(_DRAWS)))]
    )
    at_centre = lab.evaluate(np.zeros((1, lab.target.dimension)))[0][0]
    count = int(np.clip(_SECONDS / (4 * lab.cost.seconds), 2, _MOST_AXES))
    index, covered = np.full(lab.target.outputs, np.inf), True
    for ray in (_along_parameters if lab.geometry.transport is None else _along_scalars)(lab, count):
        ray = ray._replace(potential=ray.potential - at_centre)
        index, covered = np.fmin(index, _tail_index(ray, lab.readout.centre, sd)), covered and not ray.is_long
    tails = lab.geometry.tails
    for ray, centre, axis, way in _along_ridges(model, draws):
        index = np.fmin(index, _tail_index(ray, centre, sd))
        drawn_in = tails is not None and bool((tails.right if way > 0 else tails.left)[axis])
        covered &= drawn_in or not ray.is_long
    index[lab.readout.constants] = np.inf
    if not (heavy := np.flatnonzero(index < _MOMENTS_NEEDED)).size:
        return index < _MOMENTS_NEEDED, ()
    message = (
        f"The posterior of {name_some(lab.target.layout, heavy)} has moments only up to order about "
        f"{max(index.min(), 0):.1f}: a mean needs 1, an sd 2, and their error bars twice that. Use a "
        "lighter-tailed prior, or report a logarithm or a probability in its place."
    )
    if quantiles:
        message += " Its quantiles need no moments." if covered else " Its outer quantiles may be too narrow."
    return index < _MOMENTS_NEEDED, (Notice("heavy-tail", message),)


def _along_parameters(lab: Laboratory, count: int) -> Iterator[Ray]:
    """The widest ones, on the host."""
    host, sd = lab.target.host, np.sqrt(lab.variances)
    for axis in np.argsort(-sd, kind="stable")[:count]:
        for sign in (1, -1):
            direction = sign * sd[axis] * np.eye(1, len(sd), axis)[0]
            points = lab.geometry.centre + np.outer(_DISTANCES, direction)
            potential, gradient = map(np.array, zip(*map(host.evaluate, points), strict=True))
            outputs = np.hstack(
                [points[:, : lab.target.reported_parameters], [host.derived(x) for x in points]]
            )
            with np.errstate(all="ignore"):
                slope = gradient @ direction
            yield Ray(potential, slope, outputs, _DISTANCES)


def _along_scalars(lab: Laboratory, count: int) -> Iterator[Ray]:
    """The first axes of z, where a transport has its scalars. The groups follow them."""
    axes = np.eye(min(count, lab.target.dimension), lab.target.dimension)
    directions = np.repeat(np.concatenate([axes, -axes]), 2, axis=0)
    points = directions * np.resize(_BENT_DISTANCES, len(directions))[:, None]
    (potential, gradient), outputs = lab.evaluate(points), lab.outputs(points)
    slope = np.where(directions != 0, gradient * np.sign(directions.sum(axis=1, keepdims=True)), 0).sum(
        axis=1
    )
    for first in range(0, len(points), 2):
        own = slice(first, first + 2)
        yield Ray(potential[own], slope[own], outputs[own], _BENT_DISTANCES)


def _along_ridges(model: Target, draws: np.ndarray) -> Iterator[tuple[Ray, np.ndarray, int, float]]:
    """Along the parameters that drive the outputs with the most outlying draws.

    Each ray has its own centre, then its parameter and its direction.
    """
    hessian_seconds = (
        model.dimension * model.host.gradient_cost.seconds * _PRODUCT + _FACTOR * model.dimension**3
    )
    if model.opaque:
        hessian_seconds = 4 * model.dimension * model.host.call_seconds
    count = min(int(_RIDGE_SECONDS / (_HESSIANS_PER_RIDGE * hessian_seconds)), _MOST_RIDGES)
    if model.dimension < 2 or model.model.well_behaved or not count:
        return
    draws = draws[: max(_MOST_ELEMENTS // model.outputs, _DRAWS)]

    def outputs(points: Any) -> np.ndarray:
        return np.array([np.append(x[: model.reported_parameters], model.host.derived(x)) for x in points])

    middle, width, values = np.median(draws, axis=0), spread(draws), outputs(draws)
    with np.errstate(all="ignore"):
        distances = np.nan_to_num(np.abs(values - np.median(values, axis=0)) / spread(values), posinf=0)
        suspects = np.argsort(-distances.max(axis=0))[:count]
        suspects = suspects[distances.max(axis=0)[suspects] > _OUTLYING]
        # The parameter that lies furthest out in the draws where the output does.
        farthest = np.argsort(-distances[:, suspects], axis=0)[: max(len(draws) // _TOP_SHARE, 2)]
        offsets = np.nan_to_num((draws[farthest] - middle) / width).mean(axis=0)
    for axis, way in {(axis, np.sign(row[axis])) for row in offsets for axis in [np.abs(row).argmax()]}:
        with np.errstate(all="ignore"):
            ridge = list(follow_ridge(model, middle, axis, middle[axis] + way * width[axis] * _RIDGE_SDS))
        if len(ridge) == len(_RIDGE_SDS):
            points, potential = map(np.array, zip(*ridge, strict=True))
            ends, slope = np.searchsorted(_RIDGE_SDS, _BENT_DISTANCES), np.gradient(potential, _RIDGE_SDS)
            yield (
                Ray(potential[ends] - potential[0], slope[ends], outputs(points[ends]), _BENT_DISTANCES),
                outputs(points[:1])[0],
                axis,
                way,
            )


def _tail_index(ray: Ray, centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """For each output f, the ν in P(|f| > t) ~ t^-ν along this ray, whose potential is 0 at the centre.

    It is infinite where the tail, whatever its shape, holds too little to matter to the fourth moment.
    """
    with np.errstate(all="ignore"):
        log_mass = -ray.potential - np.log(ray.slope)  # the mass beyond each point, by Mills' ratio
        sizes = np.maximum(np.abs(ray.outputs - centre), sd)
        growth = np.log(sizes[1] / sizes[0])
        matters = log_mass[1] + 4 * np.log(sizes[1] / sd) > np.log(_NEGLIGIBLE)
        return np.where(
            matters & np.isfinite(growth) & (growth > 0.1), (log_mass[0] - log_mass[1]) / growth, np.inf
        )
