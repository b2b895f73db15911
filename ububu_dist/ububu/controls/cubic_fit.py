"""Whether the control variates of a posterior's skew repay their cost, and the constants that they need."""

import numpy as np

from ububu_dist.errors import UbubuError
from ububu_dist.ububu.controls.cubic import CUBIC_COST, CubicControls
from ububu_dist.ububu.pilot.context import Context
from ububu_dist.ububu.worker.engine import Engine, exhausted_memory

_DRAWS = 64
_SECONDS = 1.0  # counted, for a third derivative along every coordinate and every output
_MOST_ENTRIES = 1 << 21  # of the rows, which every step reads
_AMPLE = 5e-4  # of the variance, left in the worst output: a default run's errors are then near 1e-4 sd
_GAIN = 3 * CUBIC_COST  # in the worst output's variance, with a margin for the longer pilot
_ASYMMETRY = 1e-7


def fit_cubic(context: Context) -> CubicControls | None:
    """None where they cost too much, gain too little, or the model has no true third derivative."""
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
        except (UbubuError, TypeError, ValueError, NotImplementedError) as error:
            if exhausted_memory(error):
                raise
            return None  # as with a custom_vjp, which has no forward mode
        own, plain = context.at_points(_bends, gradient, gradient)
        # The second control variate has its mean only if T is symmetric, which a custom rule may not be.
        slip = (bend * gradient - own * z).sum(axis=1)
        if not np.abs(slip).max() < _ASYMMETRY * np.abs(own * z).sum(axis=1).mean():
            return None
        skewed = context.at_points(_bends, gradient - bend / 2, z)[1]
        before, after = (
            np.max((y - each[:, usable]).var(axis=0) / y.var(axis=0)) for each in (plain, skewed)
        )
        if not (before > max(_AMPLE, _GAIN * after) and _survives_rounding(run, z, gradient, bend)):
            return None
    diagonal, columns = context.at_points(_bends, *[np.eye(dimension)] * 2)
    slopes = np.where(usable, columns, 0).T
    skews = CubicControls(diagonal.sum(axis=0), context.at_points(_bends, slopes, slopes)[0])
    return skews if all(np.isfinite(each).all() for each in skews) else None


def _survives_rounding(run: Context, z: np.ndarray, gradient: np.ndarray, bend: np.ndarray) -> bool:
    """A third derivative can leave float32's range where the gradient does not, as v⁻⁴ does beside v⁻².

    Its error is a bias, and so must be within the gradient's own, which every reported error allows for.
    """
    if run.dtype == "float64":
        return True
    allowed = gradient - run._replace(dtype="float64").evaluate(z)[1]
    error = (run.at_points(_bends, z, gradient)[0] - bend) / 2
    return bool((error**2).mean(axis=0).max() <= (allowed**2).mean(axis=0).max())


def _bends(
    engine: Engine, first: np.ndarray, second: np.ndarray, *, dtype: str, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """A probe: T[first, second], and the outputs' slopes along the first."""
    engine.gradient_evaluations += CUBIC_COST * len(first)
    with engine.computing(dtype) as operands:
        pairs = np.stack([first, second], axis=1).astype(dtype)
        return engine.in_pieces(lambda pair: engine.programs.bends(operands, pair), pairs, width)
