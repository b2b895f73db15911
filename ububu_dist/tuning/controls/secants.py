"""Linear control variates for outputs that have no derivative, such as Stan's.

Their slopes are secants along the model's own coordinates, in which each output depends on few.
"""

import numpy as np

from ububu_dist.geometry.geometry import OnHost
from ububu_dist.geometry.transported import Transported
from ububu_dist.kernels.curves import Curves
from ububu_dist.tuning import probes
from ububu_dist.tuning.context import Context
from ububu_dist.tuning.controls.nonlinear import largest

_MOST_DENSE = 1 << 14  # slopes. With more, gathering each output's few is quicker than a product.
_PICKS = 8
_ROWS = 256  # at once
_DRAWS = 15  # that give each parameter's sd, roughly


def along_scales(context: Context, count: int) -> tuple[Curves, np.ndarray]:
    """Slopes in z along a sparse map's scales, and their squared norms. They serve any size of field."""
    steps = np.eye(max(count, 1), context.target.dimension)
    ahead, behind = np.split(context.outputs(np.vstack([steps, -steps])), 2)
    slopes = np.nan_to_num((ahead - behind) / 2, posinf=0, neginf=0)
    return Curves.straight(slopes, slopes[:0].astype(int), slopes[:0]), (slopes**2).sum(axis=0)


def fit_secants(context: Context) -> tuple[Curves, np.ndarray]:
    """The slopes J, and each output's ‖J A‖². Through a sparse map, A includes that map's own slope."""
    dimension, outputs = context.target.dimension, context.target.outputs
    centre, sd, host = context.geometry.centre, np.sqrt(context.variances), context.target.host
    if field := context.geometry.field:
        assert isinstance(context.target, Transported)
        draws = context.at_points(probes.located, np.vstack([0 * centre, context.normals(_DRAWS)]))[0]
        centre, sd, host = draws[0], draws.std(axis=0), context.target.original.host
    dense = dimension * outputs <= _MOST_DENSE
    picks, changes = np.zeros((0, outputs), int), np.zeros((0, outputs))
    for first in range(0, dimension, _ROWS):
        steps = sd * np.eye(min(_ROWS, dimension - first), dimension, first)
        with np.errstate(all="ignore"):
            found = (host.outputs(centre + steps) - host.outputs(centre - steps)) / 2
        picks = np.vstack([picks, np.broadcast_to(first + np.arange(len(steps))[:, None], found.shape)])
        changes = np.vstack([changes, np.nan_to_num(found, posinf=0, neginf=0)])
        if not dense:
            picks, changes = largest(picks, changes, _PICKS)
    used = changes.any(axis=1) | dense
    picks, slopes = picks[used], changes[used] / sd[picks[used]]
    secants = Curves.straight(*((slopes, picks[:0], slopes[:0]) if dense else (slopes[:0], picks, slopes)))
    if field:
        context = context._replace(readout=context.readout._replace(secants=secants._asdict()))
        return secants, context.once(probes.jacobian_norms, width=context.sizing.batch)
    norms = []
    for own in np.split(np.arange(outputs), range(_ROWS, outputs, _ROWS)):
        rows = np.zeros((len(own), dimension))
        np.add.at(rows, (np.arange(len(own)), picks[:, own]), slopes[:, own])
        norms.append((OnHost(context.geometry.whitening).transpose(rows) ** 2).sum(axis=1))
    return secants, np.concatenate(norms)
