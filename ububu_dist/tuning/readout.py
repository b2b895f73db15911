"""What chains need before they can record their outputs: f at the centre, and the control variates."""

import numpy as np

from ububu_dist.job.options import Estimator
from ububu_dist.multilevel.records import Readout
from ububu_dist.tuning import probes
from ububu_dist.tuning.bowls import with_bowls
from ububu_dist.tuning.curves import fit_curves, fit_lines
from ububu_dist.tuning.laboratory import Laboratory
from ububu_dist.tuning.polynomials import fit_polynomials
from ububu_dist.tuning.skews import fit_skews


def with_readout(lab: Laboratory, estimator: Estimator) -> Laboratory:
    """It holds for the lab's present geometry alone."""
    lab = _with_slopes(lab, estimator.control_variates)
    # The finer ones want a smooth density, its exact gradient, and outputs at every step. With a solver,
    # they would bring the errors below its own, which nothing here can see.
    rough = lab.roughness.kinked or lab.roughness.walled or lab.target.solves
    thinned = lab.cost.thinned_seconds or estimator.thinning
    if not estimator.control_variates or estimator.gradients != "exact" or rough or thinned:
        return lab
    # In float32, rounding would soon undo what they gain.
    if lab.dtype == "float64" and (polynomials := fit_polynomials(lab)):
        lab = lab._replace(readout=lab.readout._replace(polynomials=polynomials._asdict()))
    if lab.readout.curves or lab.readout.polynomials or lab.target.opaque:
        return lab
    if lab.target.derived_outputs:
        lab = with_bowls(lab)
    # Quantiles would pay for the longer step, and gain nothing by it.
    if not lab.readout.bowls and not estimator.quantiles and (skews := fit_skews(lab)):
        lab = lab._replace(readout=lab.readout._replace(skews=skews._asdict()))
    return lab


def _with_slopes(lab: Laboratory, control_variates: bool) -> Laboratory:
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
