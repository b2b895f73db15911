"""Linear control variates for outputs that have no derivative, such as Stan's.

The slopes are secants along the model's own parameters, because most outputs depend on few of those.
"""

from typing import cast

import numpy as np

from ububu_dist.transforms.interface import Linearised
from ububu_dist.transforms.linear.on_host import OnHost
from ububu_dist.transforms.pullback import Transported
from ububu_dist.ububu.controls.nonlinear import NonlinearControls
from ububu_dist.ububu.controls.nonlinear_fit import largest
from ububu_dist.ububu.pilot import probes
from ububu_dist.ububu.pilot.context import Context

_MOST_DENSE = 1 << 14  # slopes. With more, gathering a few for each output is quicker than a matrix product.
_PICKS = 8
_ROWS = 256  # at once
_NUDGE = 1e-3  # in sds
_DRAWS = 15  # for a rough estimate of each parameter's sd


def of_large_field(context: Context) -> tuple[NonlinearControls, np.ndarray]:
    """Each output's slope in one parameter, and its ‖J A‖², at a cost linear in the latent field's size.

    That parameter is the only entry of the field that moves the output, or else the only other parameter.
    """
    transform = cast(Linearised, context.geometry.transform)
    assert isinstance(context.target, Transported)
    centre, spread = transform.marginals(context.geometry.whitening)
    picks, slopes = np.zeros(context.target.output_count, int), np.zeros(context.target.output_count)
    for moved, summed in transform.blocks():
        moves = np.zeros((3, len(centre)))
        own = context.normals(3)[:, moved] * _NUDGE * np.sqrt(spread[moved])
        for ones in summed:  # a constraint would spread a change in the sum over all the entries
            own -= np.outer(own @ ones / ones.sum(), ones)
        moves[:, moved] = own
        ahead, behind = (context.target.original.averaged().outputs(centre + way * moves) for way in (1, -1))
        if moved.size:
            matched, found = _matched(own, (ahead - behind) / 2)
            picks, slopes = np.where(found, moved[matched], picks), np.where(found, found, slopes)
    return NonlinearControls.straight(slopes[None][:0], picks[None], slopes[None]), slopes**2 * spread[picks]


@np.errstate(all="ignore")
def _matched(moves: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column of `changes`, the column of `moves` proportional to it; and the factor, or else 0."""
    order = np.argsort(ratios := moves[1] / moves[0])
    matched = order[np.searchsorted((ratios[order][1:] + ratios[order][:-1]) / 2, changes[1] / changes[0])]
    slopes = (changes * moves[:, matched]).sum(axis=0) / (moves[:, matched] ** 2).sum(axis=0)
    misfit = np.linalg.norm(changes - slopes * moves[:, matched], axis=0)
    return matched, np.where(misfit < _NUDGE * np.linalg.norm(changes, axis=0), slopes, 0)


def fit_secants(context: Context) -> tuple[NonlinearControls, np.ndarray]:
    """Returns the slopes J, and each output's ‖J A‖². A includes the slope of any sparse transform."""
    dimension, outputs = context.target.dimension, context.target.output_count
    centre, sd, density = context.geometry.centre, np.sqrt(context.variances()), context.target
    if linearised := context.geometry.traits.linearised:
        assert isinstance(context.target, Transported)
        draws = context.at_points(probes.located, np.vstack([0 * centre, context.normals(_DRAWS)]))[0]
        centre, sd, density = draws[0], draws.std(axis=0), context.target.original
    dense, values = dimension * outputs <= _MOST_DENSE, density.averaged().outputs
    picks, changes = np.zeros((0, outputs), int), np.zeros((0, outputs))
    for first in range(0, dimension, _ROWS):
        steps = sd * np.eye(min(_ROWS, dimension - first), dimension, first)
        with np.errstate(all="ignore"):
            found = (values(centre + steps) - values(centre - steps)) / 2
        picks = np.vstack([picks, np.broadcast_to(first + np.arange(len(steps))[:, None], found.shape)])
        changes = np.vstack([changes, np.nan_to_num(found, posinf=0, neginf=0)])
        if not dense:
            picks, changes = largest(picks, changes, _PICKS)
    used = changes.any(axis=1) | dense
    picks, slopes = picks[used], changes[used] / sd[picks[used]]
    secants = NonlinearControls.straight(
        *((slopes, picks[:0], slopes[:0]) if dense else (slopes[:0], picks, slopes))
    )
    if linearised:
        context = context._replace(readout=context.readout._replace(secants=secants._asdict()))
        return secants, context.once(probes.jacobian_norms, width=context.sizing.batch)
    norms = []
    for own in np.split(np.arange(outputs), range(_ROWS, outputs, _ROWS)):
        rows = np.zeros((len(own), dimension))
        np.add.at(rows, (np.arange(len(own)), picks[:, own]), slopes[:, own])
        norms.append((OnHost(context.geometry.whitening).transpose(rows) ** 2).sum(axis=1))
    return secants, np.concatenate(norms)
