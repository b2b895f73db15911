"""Choosing the dtype, and the least error that rounding allows."""

import numpy as np

from ububu_dist.errors import ModelCodeError
from ububu_dist.ububu.pilot.context import Context

_POINTS = 8
_WORTH_CHECKING_SECONDS = 5e-6  # per step. A cheaper step saves less in float32 than the check costs.
_WORTH_SWEEPING_SECONDS = 1e-3  # the same threshold under a sparse map
_ACCEPTED_ERROR = 1e-4  # in posterior sds. Only an ESS of 10^8 could detect this error.


def choose_dtype(context: Context, wanted: str) -> tuple[Context, np.ndarray]:
    """A context in the dtype chosen, and each output's measured rounding error, in posterior sds."""
    none = np.zeros(context.target.output_count)
    # In the narrow end of a funnel, a group differs from its mean only in the last digits, and a few test
    # points would not show that. The same holds for a solver's tolerance.
    risky = context.geometry.traits.needs_float64 or context.target.opaque
    least = _WORTH_SWEEPING_SECONDS if context.cost.swept else _WORTH_CHECKING_SECONDS
    not_worth_it = context.cost.seconds < least or risky or context.roughness.kinked
    if wanted == "float64" or context.target.in_blocks or (wanted == "auto" and not_worth_it):
        return context, none
    points = context.normals(_POINTS) / 2 / np.sqrt(context.geometry.curvatures[0])
    gradient, outputs = _sample(context, points)
    single = context._replace(dtype="float32")
    try:
        rounded_gradient, rounded_outputs = _sample(single, points)
    except ModelCodeError:
        if wanted == "float32":
            raise
        rounded_gradient, rounded_outputs = gradient * np.nan, outputs

    with np.errstate(all="ignore"):
        usable = np.isfinite(gradient).all(axis=1)
        # An error e in the gradient moves the posterior by e/curvature, which is e/√curvature of its sd.
        error = _root_mean_square((rounded_gradient - gradient)[usable]).max()
        shift = error / np.sqrt(context.geometry.curvatures[0])
        spread = outputs.std(axis=0)
        own = np.where(spread > 0, _root_mean_square(rounded_outputs - outputs) / spread, 0)
    errors = np.nan_to_num(shift + own, nan=1.0, posinf=1.0)
    if wanted == "auto" and errors.max() > _ACCEPTED_ERROR:
        return context, none
    return single, errors


def rounding_floor(dtype: str, centre: np.ndarray, sd: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """The least error to report. Only float32's rounding is `measured`, so float64 has a wider margin."""
    resolution = float(np.finfo(dtype).eps) * (1 if dtype == "float32" else 64)
    return resolution * (np.abs(centre) + 8 * sd) + measured * sd


def _sample(context: Context, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gradients and derived outputs. Parameters are left at 0: chains record them exactly, as offsets."""
    outputs = np.zeros((len(points), context.target.output_count))
    if derived := context.target.derived_outputs:
        outputs[:, -derived:] = context.outputs(points)[:, -derived:]
    potential, gradient = context.evaluate(points)
    # Rounding may fail a model's own checks, such as that of a sum to zero, and leave the gradient finite.
    return np.where(np.isfinite(potential)[:, None], gradient, np.nan), outputs


def _root_mean_square(errors: np.ndarray) -> np.ndarray:
    return np.sqrt((errors**2).sum(axis=0) / len(errors))
