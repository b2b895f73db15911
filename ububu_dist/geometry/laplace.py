"""What draws from a Laplace Gaussian show of the density."""

from functools import partial

import numpy as np

from ububu_dist.geometry.geometry import Geometry, OnHost
from ububu_dist.geometry.misfit import misfit
from ububu_dist.geometry.refinement import refined
from ububu_dist.geometry.roughness import Roughness, affordable_paths, inspect
from ububu_dist.models.target import Target

_SHRINKINGS, _TRIED = 40, 4
_SMOOTHINGS = 12  # each takes the square root of the factor by which a width is wrong
_SMOOTHING_DRAWS, _SMOOTHING_SECONDS = 32, 1.0  # per dimension; and the most for one round


def inspected(target: Target, geometry: Geometry) -> Roughness:
    if target.model.well_behaved:
        return Roughness()
    whitening, size = OnHost(geometry.whitening), target.dimension
    z = np.random.default_rng(0).standard_normal((affordable_paths(target) + 1, size))
    sd = np.sqrt(whitening.variances())

    def along(axis: int) -> np.ndarray:
        return whitening.apply(whitening.transpose(np.eye(1, size, axis)[0])) / sd[axis]

    highest = target.host.evaluate(geometry.centre)[0] + size / 2 + 2 * np.sqrt(size)  # 3 sds of a χ²/2
    offsets = whitening.apply(z / np.sqrt(geometry.curvatures[1]))
    # A Hessian sees no kink, so the Gaussian may be far too wide for its draws to show anything.
    for _ in range(_SHRINKINGS):
        if any(target.host.evaluate(geometry.centre + offset)[0] < highest for offset in offsets[:_TRIED]):
            break
        offsets /= 2
    return inspect(target, geometry.centre + offsets, along, highest)


@np.errstate(all="ignore")
def smoothed(target: Target, geometry: Geometry) -> Geometry:
    """Refitted to the gradients at its own draws, since a Hessian does not see what kinks hold in."""
    random = np.random.default_rng(0)
    pairs = int(
        min(_SMOOTHING_DRAWS * (target.dimension + 4), _SMOOTHING_SECONDS / target.host.call_seconds) / 2
    )
    for _ in range(_SMOOTHINGS if pairs > 1 else 0):
        z = random.standard_normal((pairs, target.dimension))
        gradients = whitened_gradients(target, geometry, z := np.vstack([z, -z]))
        # The centre stays, since a mean gradient over too wide a Gaussian would send it astray.
        gradients -= gradients.mean(axis=0)
        if not np.isfinite(gradients).all() or (better := refined(geometry, z, gradients)) is None:
            break
        geometry = better
    return geometry


def whitened_gradients(target: Target, geometry: Geometry, z: np.ndarray) -> np.ndarray:
    whitening = OnHost(geometry.whitening)
    points = geometry.centre + whitening.apply(z)
    return whitening.transpose(np.array([target.host.evaluate(x)[1] for x in points]))


def laplace_misfit(
    target: Target, geometry: Geometry, random: np.random.Generator, whitened: bool = False
) -> float:
    return misfit(partial(whitened_gradients, target, geometry), target.dimension, random, whitened)
