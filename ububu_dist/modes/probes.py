"""Where to start descents, so that they may end in a mode that is not yet known.

Far from two modes, the one that is wider in that direction draws the descent. So a new mode is easiest to
reach along the directions in which the known ones are narrowest.
"""

from collections.abc import Sequence

import numpy as np

from ububu_dist.modes.optimum import Optimum

_NEARBY = (6.0, 48.0)  # in sds: how far from a known mode `between` looks


def pooled(modes: Sequence[Optimum]) -> Optimum:
    """A Gaussian that is narrow only where all the modes are."""
    covariance = np.mean([each.factor @ each.factor.T for each in modes], axis=0)
    variances, axes = np.linalg.eigh(covariance)
    factor = axes * np.sqrt(np.maximum(variances, np.finfo(float).eps * variances[-1]))
    return Optimum(np.mean([each.x for each in modes], axis=0), np.inf, factor)


def around(mode: Optimum, count: int, farthest: float, random: np.random.Generator) -> np.ndarray:
    """`count` points in any direction, and as many where the mode is narrow. `farthest` is in sds."""
    distances, size = farthest ** random.uniform(0.2, 1, (2, count, 1)), len(mode.x)
    anywhere = random.standard_normal((count, size)) @ mode.factor.T / size**0.25
    narrow = 2 * _narrow_ways(mode, np.full((count, 1), 4.0), random)
    return mode.x + np.vstack([distances[0] * anywhere, distances[1] * narrow])


def between(modes: Sequence[Optimum], count: int, random: np.random.Generator) -> np.ndarray:
    """Points near the modes. A mode that is narrower than them in every direction shows only close by."""
    ways = _narrow_ways(pooled(modes), random.uniform(0, 6, (count, 1)), random)
    distances = np.exp(random.uniform(np.log(_NEARBY[0]), np.log(_NEARBY[1]), (count, 1)))
    return random.choice(np.array([each.x for each in modes]), count) + distances * ways


@np.errstate(all="ignore")
def explained(modes: Sequence[Optimum], x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """For each row, the greatest cosine between the fall of U and the way to a known mode."""
    cosines = []
    for each in modes:
        z, slope = (x - each.x) @ each.whitener.T, gradient @ each.factor
        cosines.append((z * slope).sum(axis=1) / np.linalg.norm(z, axis=1) / np.linalg.norm(slope, axis=1))
    return np.nan_to_num(np.max(cosines, axis=0), nan=1)


def _narrow_ways(mode: Optimum, powers: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Random offsets, of the length of a typical sd. A greater power favours the narrow axes more."""
    axes, sds, _ = np.linalg.svd(mode.factor)
    ways = random.standard_normal((len(powers), len(sds))) * (sds[-1] / sds) ** powers
    return np.median(sds) * (ways / np.linalg.norm(ways, axis=1, keepdims=True)) @ axes.T
