"""Inferring the priors of a centred hierarchy from its log density alone.

When a group scale τ is tiny, the groups' prior outweighs their data a million times. The gradient is then
that of the prior, so its location and scale can be computed to many digits. A fit to draws would be less
exact, and deep in the funnel an error in the location is magnified by 1/τ.
"""

from typing import NamedTuple

import numpy as np

from ububu_dist.density.interface import LogDensity

_DEPTH = 24.0  # on the unconstrained scale: curvature grows by e^24 for a log variance, and e^48 for a log sd
_STIFFER = 1e6  # a coordinate may be one of the scale's groups if its curvature grows by this factor
_PROBES = 16
_UNCOUPLED = 1e-4  # the share of a curvature that may come from other groups
_MOST_PARENTS = 24
_FAR_ABOVE = 1e5  # nats. A tiny noise scale raises U by e^24 or more; a group scale only by its own prior.


class InferredPrior(NamedTuple):
    """Groups whose prior location and log scale are linear in their parents."""

    members: np.ndarray
    parents: np.ndarray
    weights: np.ndarray  # [2, 1 + parents, members]: a constant, then slopes

    def at(self, x: np.ndarray) -> np.ndarray:
        """The location and log scale, for each row of x."""
        return self.weights[:, :1] + x[:, self.parents] @ self.weights[:, 1:]


def infer_priors(
    density: LogDensity,
    centre: np.ndarray,
    unit: np.ndarray,
    drivers: list[tuple[int, float]],
    scalar: np.ndarray,
    unknown: np.ndarray,
    random: np.random.Generator,
) -> tuple[list[InferredPrior], np.ndarray]:
    """Move each driver far in the direction of growing curvature, and infer the priors that it scales.

    `drivers` has each one's index and direction, `unit` has conditional sds, and `unknown` marks coordinates
    whose prior the model does not state. Returns the priors, and the mask `scalar` with their parents added.
    """
    priors: list[InferredPrior] = []
    scalar, free = scalar.copy(), unknown.copy()
    free[[driver for driver, _ in drivers]] = False
    for driver, way in drivers:
        if not free.any():
            break
        deep = centre.copy()
        deep[driver] += way * _DEPTH
        members, parents = _family(density, deep, unit, free, scalar, random)
        prior = _read(density, deep, unit, members, np.flatnonzero((scalar | parents) & ~members))
        if prior is None:
            continue
        deep[prior.members] = prior.at(deep[None])[0, 0]
        # The location is known only to rounding, so the potential is tested at three quarters of the depth.
        deep[driver] -= way * _DEPTH / 4
        at_centre, at_depth = density.evaluate_rows(np.stack([centre, deep]))[0]
        if at_depth < at_centre + _FAR_ABOVE:
            priors.append(prior)
            scalar, free = (scalar | parents) & ~members, free & ~members & ~parents
    return priors, scalar


def _family(
    density: LogDensity,
    deep: np.ndarray,
    unit: np.ndarray,
    free: np.ndarray,
    scalar: np.ndarray,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Split the coordinates that are stiff at `deep` into masks of independent groups and their parents."""
    base = density.evaluate_rows(deep[None])[1]
    members, parents = free.copy(), np.zeros_like(free)
    sizes = unit
    for attempt in range(1 + _MOST_PARENTS):
        nudges = random.choice([-1.0, 1.0], (_PROBES, len(deep))) * sizes * members
        curvature = (density.evaluate_rows(deep + nudges)[1] - base) / nudges
        members &= np.nan_to_num(np.abs(curvature).mean(axis=0) * unit**2) > _STIFFER
        coupling = np.where(members, curvature.std(axis=0) / np.abs(curvature.mean(axis=0)), 0)
        if coupling.max() < _UNCOUPLED:
            return members, parents
        if not attempt:
            # Measured in the conditional sds at `deep`, a parent is coupled far more than any of its groups.
            sizes = np.where(members, np.abs(curvature.mean(axis=0)) ** -0.5, 0)
            sizes *= np.median(unit[members] / sizes[members])
            continue
        # If two coordinates are about equally coupled, one that is already a scalar is the likelier parent.
        parent = np.argmax(coupling * (1 + scalar))
        members[parent], parents[parent] = False, True
    return np.zeros_like(free), np.zeros_like(free)


def _read(
    density: LogDensity, deep: np.ndarray, unit: np.ndarray, members: np.ndarray, parents: np.ndarray
) -> InferredPrior | None:
    if not members.any():
        return None
    points = np.tile(deep, (1 + len(parents), 1))
    points[1 + np.arange(len(parents)), parents] += unit[parents]
    here, there = (density.evaluate_rows(points + way * unit * members)[1][:, members] for way in (0, 1))
    precision = (there - here) / unit[members]
    found = np.stack([points[:, members] - here / precision, -np.log(precision) / 2])
    if not np.isfinite(found).all():
        return None
    slopes = (found[:, 1:] - found[:, :1]) / unit[parents, None]
    # Drop slopes that come only from rounding or from the data, since a small scale would magnify them.
    slopes[0] *= np.abs(found[0, 1:] - found[0, :1]) > _UNCOUPLED**2 * unit[members]
    constant = found[:, :1] - (deep[parents] @ slopes)[:, None]
    return InferredPrior(np.flatnonzero(members), parents, np.concatenate([constant, slopes], axis=1))
