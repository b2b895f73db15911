"""Finding parameters whose density falls only as a power, and drawing those tails in."""

import numpy as np

from ububu_dist.geometry.geometry import Geometry, OnHost
from ububu_dist.models.target import Target
from ububu_dist.transport.tails import Tails

_NEAR, _FAR = 20.0, 60.0  # in the Laplace Gaussian's sds
# Of the density. At the first it is no longer proper. From the second, which is a Student-t with 4 degrees of
# freedom, a burn-in reaches all but a negligible part of the tail.
_POWERS = (1.05, 5.1)
_NEGLIGIBLE = 20.0  # nats above the mode, at the nearer point
_WEIGHT = 0.5  # the tails then begin about 2 sds out
_SECONDS = 2.0


def with_long_tails(target: Target, laplace: Geometry) -> Geometry:
    """Unchanged if it has none. The widest parameters are tried first."""
    # A solver can take very long far from its posterior, and a model's own Hessian holds only for x.
    if target.solves or target.model.hessian is not None:
        return laplace
    host, sd = target.host, np.sqrt(OnHost(laplace.whitening).variances())
    at_mode, weights = host.evaluate(laplace.centre)[0], np.zeros((2, target.dimension))
    for axis in np.argsort(-sd, kind="stable")[: max(int(_SECONDS / (2 * host.call_seconds)), 1)]:
        for side, way in enumerate((-1, 1)):
            step = way * sd[axis] * np.eye(1, len(sd), axis)[0]
            if (near := host.evaluate(laplace.centre + _NEAR * step)[0]) < at_mode + _NEGLIGIBLE:
                power = (host.evaluate(laplace.centre + _FAR * step)[0] - near) / np.log(_FAR / _NEAR)
                weights[side, axis] = _WEIGHT * (_POWERS[0] < power < _POWERS[1])
    if not weights.any():
        return laplace
    return laplace._replace(kind="transport", tails=Tails(laplace.centre, sd, *weights))
