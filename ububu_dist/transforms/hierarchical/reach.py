"""Check that the transport is accurate at small group scales, where the model does not give the priors.

A fit can cut a neck off. Chains then never enter it, no kick is tamed, and nothing in the run shows the
loss. So this goes to where the neck would end if its tail went on as it begins, and tries the fit there.
"""

import numpy as np
from scipy.special import ndtri

from ububu_dist.base.layout import name_some
from ububu_dist.base.notices import Notice
from ububu_dist.transforms.hierarchical.compiled import WIDTH, Compiled, HierarchicalMap
from ububu_dist.transforms.hierarchical.roles import Roles

_FITTED = -ndtri(np.array([0.1, 0.01]))  # in z, where the fit can be believed: a tenfold fall in mass
_DECADES = 3  # of mass beyond that. What lies further out moves no sd by a thousandth.
_SCAN = np.geomspace(3, 100, WIDTH - len(_FITTED))  # in z
# In the groups' coordinates. A perfect fit gives 1 for both, and fine levels follow a slope a few times that.
_MOST_SLOPE, _LEAST_CURVATURE = 10.0, 0.5


def check_reach(
    compiled: Compiled, roles: Roles, fitted: HierarchicalMap, random: np.random.Generator
) -> tuple[Notice, ...]:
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
