"""What chains need before they can record their outputs: f at the centre, and the control variates' J."""

import numpy as np

from ububu_dist.multilevel.records import Readout
from ububu_dist.tuning import probes
from ububu_dist.tuning.curves import fit_curves, fit_lines
from ububu_dist.tuning.laboratory import Laboratory


def with_readout(lab: Laboratory, control_variates: bool) -> Laboratory:
    """It holds for the lab's present geometry alone."""
    target = lab.target
    derived = lab.derived(np.zeros((1, target.dimension)))[0]
    centre = np.concatenate(
        [lab.geometry.centre[: target.reported_parameters], np.where(np.isfinite(derived), derived, 0)]
    )
    norms = np.zeros(target.outputs)
    if target.reports_parameters:
        norms[: target.dimension] = lab.variances
    if not control_variates or not target.derived_outputs:
        return lab._replace(readout=Readout.plain(centre, norms))
    if lab.geometry.transport is not None and not lab.cost.thinned_seconds:
        curves = fit_curves(lab, lab.geometry.transport.scalars, centre)
        norms[curves.leading.any(axis=0) | curves.weights.any(axis=0)] = 1
    elif target.native and not target.reports_parameters:
        curves = fit_lines(lab)
        norms = (curves.leading**2).sum(axis=0) + (curves.weights**2).sum(axis=0)
    else:
        norms[target.reported_parameters :] = lab.once(probes.jacobian_norms, width=lab.sizing.batch)
        return lab._replace(readout=Readout.plain(centre, norms))
    return lab._replace(readout=Readout.plain(centre, norms)._replace(curves=curves._asdict()))
