"""Reading a centred hierarchy's priors from a bare log density.

Deep in a funnel's neck the groups' prior outweighs their data a million times over. There the gradient is
that of the prior alone, so its location and scale can be read off to many digits. A fit could not get them
so exactly, and in the neck an error in the location is magnified by 1/τ.
"""

from typing import NamedTuple

import numpy as np

from ububu_dist.density.interface import LogDensity

_DEPTH = 24.0  # on the unconstrained scale: curvature grows by e^24 for a log variance, and e^48 for a log sd
_STIFFER = 1e6  # than at the centre
_PROBES = 16
_UNCOUPLED = 1e-4  # the share of a curvature that may come from other groups
_MOST_PARENTS = 24
_FAR_ABOVE = (
    1e5  # nats. A noise scale sent so deep costs e^24 or more; a prior's scale costs only its own prior.
)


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
    """Follow each driver the way that curvature grows. Also gives the scalars, with the necks' parents.

    `unknown` marks the coordinates whose prior the model does not give, and `unit` has conditional sds.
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
        # With the location known only to rounding, the bottom of the neck cannot be reached at full depth.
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
    """Of the coordinates that stiffen, the groups are coupled only to the rest, their parents."""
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
            # In the neck's own conditional sds, a parent is coupled far more than any of its groups.
            sizes = np.where(members, np.abs(curvature.mean(axis=0)) ** -0.5, 0)
            sizes *= np.median(unit[members] / sizes[members])
            continue
        # What is already a scalar is the likelier parent, where two are coupled alike.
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
    # A slope that is only rounding, or the data's last trace, would be magnified in the neck.
    slopes[0] *= np.abs(found[0, 1:] - found[0, :1]) > _UNCOUPLED**2 * unit[members]
    constant = found[:, :1] - (deep[parents] @ slopes)[:, None]
    return InferredPrior(np.flatnonzero(members), parents, np.concatenate([constant, slopes], axis=1))
