"""Fits the cubic control variates, if they are worth their cost."""

import numpy as np

from ububu_dist.errors import UbubuError
from ububu_dist.ububu.controls.cubic import CUBIC_COST, CubicControls
from ububu_dist.ububu.pilot.context import Context
from ububu_dist.ububu.worker.engine import Engine, exhausted_memory

_DRAWS = 64
_SECONDS = 1.0  # the most counted time for third derivatives along every coordinate and output
_MOST_ENTRIES = 1 << 21  # of `CubicControls.rows`, which every step reads
_AMPLE = 5e-4  # if the worst output keeps less of its variance, a default run's errors are near 1e-4 sd
_GAIN = 3 * CUBIC_COST  # the least reduction in the worst variance, with a margin for the longer pilot
_ASYMMETRY = 1e-7


def fit_cubic(context: Context) -> CubicControls | None:
    """Returns None if they cost too much or gain too little, or if the third derivative is unreliable."""
    dimension, outputs = context.target.dimension, context.target.output_count
    usable = context.readout.jacobian_norm > 0
    seconds = (dimension + outputs) * CUBIC_COST * context.cost.seconds
    if not usable.any() or seconds > _SECONDS or dimension * max(dimension, outputs) > _MOST_ENTRIES:
        return None
    z = context.normals(_DRAWS)
    with np.errstate(all="ignore"):
        gradient, y = context.evaluate(z)[1], context.outputs(z)[:, usable]
        if not (z - gradient).var(axis=0).max() > _AMPLE:
            return None
        run, context = context, context._replace(dtype="float64")  # an error in the constants would be a bias
        try:
            bend = context.at_points(_bends, z, gradient)[0]
        except UbubuError as error:
            if exhausted_memory(error):
                raise
            return None  # as with a custom_vjp, which has no forward mode
        own, plain = context.at_points(_bends, gradient, gradient)
        # The second control variate has its mean only if T is symmetric, which a custom rule may not be.
        slip = (bend * gradient - own * z).sum(axis=1)
        if not np.abs(slip).max() < _ASYMMETRY * np.abs(own * z).sum(axis=1).mean():
            return None
        cubic = context.at_points(_bends, gradient - bend / 2, z)[1]
        before, after = (np.max((y - each[:, usable]).var(axis=0) / y.var(axis=0)) for each in (plain, cubic))
        if not (before > max(_AMPLE, _GAIN * after) and _survives_rounding(run, z, gradient, bend)):
            return None
    diagonal, columns = context.at_points(_bends, *[np.eye(dimension)] * 2)
    slopes = np.where(usable, columns, 0).T
    controls = CubicControls(diagonal.sum(axis=0), context.at_points(_bends, slopes, slopes)[0])
    return controls if all(np.isfinite(each).all() for each in controls) else None


def _survives_rounding(run: Context, z: np.ndarray, gradient: np.ndarray, bend: np.ndarray) -> bool:
    """Whether the third derivative's rounding error is within the gradient's, which the errors allow for.

    A larger error would be a bias. In float32, v⁻⁴ in a third derivative can overflow where v⁻² does not.
    """
    if run.dtype == "float64":
        return True
    allowed = gradient - run._replace(dtype="float64").evaluate(z)[1]
    error = (run.at_points(_bends, z, gradient)[0] - bend) / 2
    return bool((error**2).mean(axis=0).max() <= (allowed**2).mean(axis=0).max())


def _bends(
    engine: Engine, first: np.ndarray, second: np.ndarray, *, dtype: str, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """A probe. Returns T[first, second], and the outputs' derivatives along `first`."""
    engine.gradient_evaluations += CUBIC_COST * len(first)
    return engine.at_points("bends", np.stack([first, second], axis=1), dtype, width)
