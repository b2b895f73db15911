"""Looking far out along each parameter for tails too heavy to give honest error bars.

Chains cannot show this: they rarely go far enough, and until they do their errors look small.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ububu_dist.geometry.ensemble import spread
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


class Ray(NamedTuple):
    """A nearer and a farther point along one direction."""

    potential: np.ndarray
    slope: np.ndarray
    outputs: np.ndarray


def check_tails(found: Exploration) -> tuple[np.ndarray, tuple[Notice, ...]]:
    """Which outputs have such tails, and a notice of them."""
    lab = found.lab
    sd = np.concatenate(
        [np.sqrt(lab.variances)[: lab.target.reported_parameters], spread(lab.derived(found.points(_DRAWS)))]
    )
    at_centre = lab.evaluate(np.zeros((1, lab.target.dimension)))[0][0]
    count = int(np.clip(_SECONDS / (4 * lab.cost.seconds), 2, _MOST_AXES))
    index = np.full(lab.target.outputs, np.inf)
    for ray in (_along_parameters if lab.geometry.transport is None else _along_scalars)(lab, count):
        index = np.fmin(
            index, _tail_index(ray._replace(potential=ray.potential - at_centre), lab.readout.centre, sd)
        )
    if not (heavy := np.flatnonzero(index < _MOMENTS_NEEDED)).size:
        return index < _MOMENTS_NEEDED, ()
    message = (
        f"The posterior of {name_some(lab.target.layout, heavy)} has moments only up to order about "
        f"{max(index.min(), 0):.1f}: a mean needs 1, an sd 2, and their error bars twice that. Use a "
        "lighter-tailed prior, or report a logarithm or a probability in its place."
    )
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
            yield Ray(potential, slope, outputs)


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
        yield Ray(*(values[first : first + 2] for values in (potential, slope, outputs)))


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
