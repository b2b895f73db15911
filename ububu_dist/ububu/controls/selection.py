"""Chooses and fits the control variates, and finds the outputs' values at the centre."""

import numpy as np

from ububu_dist.job.options import Estimator
from ububu_dist.ububu.controls.cubic_fit import fit_cubic
from ububu_dist.ububu.controls.nonlinear_fit import fit_nonlinear
from ububu_dist.ububu.controls.polynomial_fit import fit_polynomials
from ububu_dist.ububu.controls.quadratic_fit import with_quadratic
from ububu_dist.ububu.controls.secant_fit import fit_secants, of_large_field
from ububu_dist.ububu.multilevel.records import Readout
from ububu_dist.ububu.pilot import probes
from ububu_dist.ububu.pilot.context import Context

_NORM_SECONDS = 10.0, 100.0  # the most time for exact ‖J‖² under a sparse map: by default, and in a long run


def with_finer(context: Context, estimator: Estimator, draws: np.ndarray | None) -> Context | None:
    """Add the first of the polynomial, quadratic and cubic control variates that gains enough, or None."""
    # These need a smooth density, its exact gradient, and outputs at every step. With a solver, they would
    # bring the reported errors below the solver's own error, which cannot be measured here.
    rough = context.roughness.kinked or context.roughness.walled or context.target.solves
    thinned = context.cost.thinned_seconds or estimator.thinning
    inexact = estimator.method.laplace_base or context.target.minibatch
    if not estimator.control_variates or inexact or rough or thinned:
        return None
    if context.geometry.traits.linearised:  # a large latent field has too many parameters for them
        return None
    before = context
    # In float32, rounding would soon undo what they gain.
    if context.dtype == "float64" and (polynomials := fit_polynomials(context, draws)):
        return context._replace(readout=context.readout._replace(polynomials=polynomials._asdict()))
    if context.readout.curves or context.target.opaque:
        return None
    if context.target.derived_outputs and (context := with_quadratic(context)) is not before:
        return context
    # Quantiles would pay for the longer step, and gain nothing from it.
    if not estimator.quantiles and (cubic := fit_cubic(context)):
        return context._replace(readout=context.readout._replace(skews=cubic._asdict()))
    return None


def with_linear(context: Context, control_variates: bool, constant: np.ndarray, finer: bool) -> Context:
    """Add the default control variates for this geometry: linear, or nonlinear if its traits call for it."""
    readout = _linear(context, control_variates, finer)
    return context._replace(readout=readout._replace(constant=constant * 1.0 if constant.any() else None))


def _norm_seconds(context: Context) -> float:
    """The time for exact ‖J‖² under a sparse map: one sweep per coordinate, at a fifth of a step each."""
    return context.target.dimension * context.sizing.step_seconds / 5


def _linear(context: Context, control_variates: bool, finer: bool) -> Readout:
    target = context.target
    derived = context.outputs(np.zeros((1, target.dimension)))[0, target.reported_parameters :]
    centre = np.concatenate(
        [context.geometry.centre[: target.reported_parameters], np.where(np.isfinite(derived), derived, 0)]
    )
    norms = np.zeros(target.output_count)
    if target.reports_parameters:
        norms[: target.dimension] = context.variances()
    if not control_variates or not target.derived_outputs:
        return Readout.plain(centre, norms)
    if context.geometry.traits.leading and not context.cost.thinned_seconds:
        nonlinear = fit_nonlinear(context, centre, finer)
        norms[nonlinear.leading.any(axis=0) | nonlinear.weights.any(axis=0)] = 1
        return Readout.plain(centre, norms)._replace(curves=nonlinear._asdict())
    if context.geometry.traits.linearised and _norm_seconds(context) > _NORM_SECONDS[finer]:
        secants, norms = of_large_field(context)
    elif target.native and not target.reports_parameters:
        secants, norms = fit_secants(context)
    else:
        norms[target.reported_parameters :] = context.once(probes.jacobian_norms, width=context.sizing.batch)
        return Readout.plain(centre, norms)
    return Readout.plain(centre, norms)._replace(secants=secants._asdict())
