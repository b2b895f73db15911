"""Linear control variates for outputs that have no derivative, such as Stan's.

Their slopes are secants along the model's own coordinates, in which each output depends on few.
"""

import numpy as np

from ububu_dist.geometry.geometry import OnHost
from ububu_dist.kernels.curves import Curves
from ububu_dist.tuning.context import Context
from ububu_dist.tuning.controls.nonlinear import largest

_MOST_DENSE = 1 << 14  # slopes. With more, gathering each output's few is quicker than a product.
_PICKS = 8
_ROWS = 256  # at once


def fit_secants(context: Context) -> tuple[Curves, np.ndarray]:
    """The slopes J, and each output's ‖J A‖²."""
    dimension, outputs = context.target.dimension, context.target.outputs
    centre, sd, host = context.geometry.centre, np.sqrt(context.variances), context.target.host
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
    norms = []
    for own in np.split(np.arange(outputs), range(_ROWS, outputs, _ROWS)):
        rows = np.zeros((len(own), dimension))
        np.add.at(rows, (np.arange(len(own)), picks[:, own]), slopes[:, own])
        norms.append((OnHost(context.geometry.whitening).transpose(rows) ** 2).sum(axis=1))
    fields = (slopes, picks[:0], slopes[:0]) if dense else (slopes[:0], picks, slopes)
    return Curves.straight(*fields), np.concatenate(norms)
