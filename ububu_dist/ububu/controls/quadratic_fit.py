"""Finds the outputs that are close to a sum of squares, and fits their quadratic control variates."""

from functools import partial

import numpy as np

from ububu_dist.ububu.controls.quadratic import QuadraticControls
from ububu_dist.ububu.pilot.context import Context
from ububu_dist.ububu.worker.engine import Engine

_PAIRS = 16  # of draws z and -z
_MOST_OUTPUTS = 4  # each adds two products with the whitening to a step
_LEAST_EVEN = 0.2  # the share of an output's variance that is even in z, which linear controls cannot remove
_MOST_LEFT = 0.1  # the share of that even part that may remain, at held-out draws


def with_quadratic(context: Context) -> Context:
    """Add any that fit well. Their outputs are centred at the mean, which may be many sds from f(centre)."""
    first, z = context.target.reported_parameters, context.normals(_PAIRS)
    with np.errstate(all="ignore"):
        ahead, behind = np.split(y := context.outputs(z := np.vstack([z, -z]))[:, first:], 2)
        even, odd = (ahead + behind).var(axis=0) / 4, (ahead - behind).var(axis=0) / 4
        share = np.nan_to_num(even / (even + odd)) * ~context.target.events
    outputs = np.argsort(-share, kind="stable")[:_MOST_OUTPUTS]
    if not (outputs := outputs[share[outputs] > _LEAST_EVEN]).size:
        return context
    others = context.normals(2 * _PAIRS)
    offsets = context.locate(others) - context.geometry.centre
    slopes = np.array([context.at_points(_slopes, others, output=output)[0] for output in outputs])
    with np.errstate(all="ignore"):
        # Each coordinate's slope, regressed on that coordinate alone.
        apart = offsets - offsets.mean(axis=0)
        weights = (slopes * apart).sum(axis=1) / (2 * (apart**2).sum(axis=0))
        at_centre = slopes.mean(axis=1) - 2 * weights * offsets.mean(axis=0)
        variances, squares = context.variances(), (even + odd)[outputs]
        fit = QuadraticControls(outputs, at_centre, weights, variances, squares)
        rest = y[:, outputs] - fit.fitted(context.locate(z) - context.geometry.centre)
        if not (good := rest.var(axis=0) < _MOST_LEFT * even[outputs]).any():
            return context
    fit = QuadraticControls(outputs[good], at_centre[good], weights[good], variances, squares[good])
    centre, norms = context.readout.centre.copy(), context.readout.jacobian_norm.copy()
    centre[first + fit.outputs], norms[first + fit.outputs] = rest.mean(axis=0)[good], fit.squares
    readout = context.readout._replace(centre=centre, jacobian_norm=norms, bowls=fit._asdict())
    return context._replace(readout=readout)


def _slopes(engine: Engine, points: np.ndarray, *, output: int, dtype: str, width: int) -> tuple[np.ndarray]:
    """A probe: one derived output's gradient in the model's coordinates."""
    with engine.computing(dtype) as operands:
        slopes = partial(engine.programs.output_slopes, operands, np.int32(output))
        return (engine.in_pieces(slopes, points.astype(dtype), width).astype(np.float64),)
