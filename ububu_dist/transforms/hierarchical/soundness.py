"""Checks that a fitted transport describes a proper posterior, and reaches the narrow end of each funnel."""

import numpy as np
from scipy.special import ndtri

from ububu_dist.base.layout import name_some
from ububu_dist.base.notices import Notice
from ububu_dist.errors import NumericalError
from ububu_dist.mcmc.convergence import spread
from ububu_dist.transforms.hierarchical.compiled import WIDTH, Compiled, HierarchicalMap
from ububu_dist.transforms.hierarchical.roles import Roles
from ububu_dist.transforms.refusals import infinite_mass, stuck

_FITTED = -ndtri(np.array([0.1, 0.01]))  # two values of z where the fit is reliable, tenfold apart in mass
_DECADES = 3  # further factors of 10 in mass. What lies beyond them moves no sd by a thousandth.
_SCAN = np.geomspace(3, 100, WIDTH - len(_FITTED))  # in z
# Of the potential in the groups' z. A perfect fit gives 1 for both. Fine levels can follow a steeper slope.
_MOST_SLOPE, _LEAST_CURVATURE = 10.0, 0.5
_DEEPEST = 6.0  # the sd of the groups' log scale. Three such sds span all the digits of float64.
_FAR = 100.0  # nats, times the square root of the dimension
_MOST_AXES = 256
_DISTANCES = (2.0, 6.0, 12.0, 24.0)  # in sds of the fitted Gaussian
_LEAST_RISE = 1.0


def check_funnel_mass(compiled: Compiled, fitted: HierarchicalMap, draws: np.ndarray) -> None:
    """Raise `Improper` if a group scale's draws spread so far that only floating point limits them."""
    transport = fitted.transport
    scalars = transport.order[: len(transport.scalars.origin)]
    log_det = compiled.log_det(fitted, draws)
    if transport.layers and not spread(log_det) < _DEEPEST * (draws.shape[1] - len(scalars)):
        weights = np.zeros(draws.shape[1])
        weights[scalars] = np.nan_to_num(np.corrcoef(log_det, draws[:, scalars].T)[0, 1:] ** 4, nan=1)
        raise infinite_mass(compiled.target, weights)


def check_tails_fall(compiled: Compiled, fitted: HierarchicalMap, draws: np.ndarray) -> None:
    """Raise `Improper` if the potential fails to rise along an axis of z, however the fit stretched it."""
    target = compiled.target
    middle = target.evaluate_rows(compiled.at_z(fitted, 0 * draws[:1]).x)[0][0]
    if middle > target.evaluate_rows(draws)[0].max() + _FAR * np.sqrt(target.dimension):
        # From such a centre the potential falls in many directions, even if the posterior is proper.
        raise NumericalError('The transport\'s fit ended far from the posterior. Use precondition = "auto".')
    axes = np.eye(min(target.dimension, _MOST_AXES), target.dimension)
    near, *far = (
        compiled.at_z(fitted, distance * np.vstack([axes, -axes])).potential for distance in _DISTANCES
    )
    level = np.flatnonzero(
        (far[0] < near + _LEAST_RISE) & ~(np.isfinite(far) & (far > near + _LEAST_RISE)).any(axis=0)
    )
    if not np.isfinite(near).any():
        raise stuck()
    if level.size:
        weights = np.zeros(target.dimension)
        weights[fitted.transport.order[level % len(axes)]] = 1
        raise infinite_mass(target, weights)


def check_reach(
    compiled: Compiled, roles: Roles, fitted: HierarchicalMap, random: np.random.Generator
) -> tuple[Notice, ...]:
    """Warn if the transport is inaccurate at small group scales, where the model does not give the priors.

    A fit can cut off the narrow end of a funnel. Chains then never enter it, and nothing in the run shows the
    loss. So we go to where the funnel would end if its tail went on as it begins, and try the fit there.
    """
    cut = [
        roles.scalars[axis]
        for axis, way in roles.funnels
        if not _reaches(compiled, roles, fitted, axis, way, random)
    ]
    if not cut:
        return ()
    message = (
        f"The chains cannot reach the end of the funnel in {name_some(compiled.target.parameters, cut)}, "
        "so the estimates and their errors may be wrong. If it is the scale of a prior, give that prior's "
        "location and scale in Model(priors=...), or write its groups as location + scale * z."
    )
    return (Notice("funnel", message),)


def _reaches(
    compiled: Compiled,
    roles: Roles,
    fitted: HierarchicalMap,
    axis: int,
    way: float,
    random: np.random.Generator,
) -> bool:
    others = roles.unknown[roles.order]
    others[: len(roles.scalars)] = False
    if not others.any():
        return True
    z = np.zeros((WIDTH, len(others)))
    z[:, axis] = way * np.concatenate([_FITTED, _SCAN])
    near, far, *scanned = way * compiled.at_z(fitted, z).x[:, roles.scalars[axis]]
    beyond = np.flatnonzero(np.array(scanned) > far + _DECADES * (far - near))
    if not beyond.size:
        return False
    z = random.standard_normal(z.shape)
    z[:, axis] = way * _SCAN[beyond[0]]
    gradient, z = compiled.at_z(fitted, z).gradient[:, others], z[:, others]
    slope, curvature = np.sqrt((gradient**2).mean(axis=1)), (gradient * z).sum(axis=1) / (z**2).sum(axis=1)
    return bool(np.median(slope) < _MOST_SLOPE and np.median(curvature) > _LEAST_CURVATURE)
