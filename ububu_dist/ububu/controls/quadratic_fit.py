"""Finding the outputs that are close to a sum of squares, and fitting their control variates."""

import numpy as np

from ububu_dist.ububu.controls.quadratic import QuadraticControls
from ububu_dist.ububu.pilot.context import Context
from ububu_dist.ububu.worker.engine import Engine

_PAIRS = 16  # of opposite draws
_MOST_BOWLS = 4  # each adds two products with the whitening to a step
_LEAST_EVEN = 0.2  # of an output's variance, which no linear control variate can remove
_MOST_LEFT = 0.1  # of that part, at draws that the fit did not see


def with_quadratic(context: Context) -> Context:
    """Such an output is recorded about its mean, which may lie many sds from its value at the centre."""
    first, z = context.target.reported_parameters, context.normals(_PAIRS)
    with np.errstate(all="ignore"):
        ahead, behind = np.split(y := context.outputs(z := np.vstack([z, -z]))[:, first:], 2)
        even, odd = (ahead + behind).var(axis=0) / 4, (ahead - behind).var(axis=0) / 4
        share = np.nan_to_num(even / (even + odd)) * ~context.target.events
    outputs = np.argsort(-share, kind="stable")[:_MOST_BOWLS]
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
        bowls = QuadraticControls(outputs, at_centre, weights, context.variances(), (even + odd)[outputs])
        rest = y[:, outputs] - bowls.fitted(context.locate(z) - context.geometry.centre)
        if not (good := rest.var(axis=0) < _MOST_LEFT * even[outputs]).any():
            return context
    bowls = QuadraticControls(
        outputs[good], bowls.slopes[good], weights[good], bowls.variances, bowls.squares[good]
    )
    centre, norms = context.readout.centre.copy(), context.readout.jacobian_norm.copy()
    centre[first + bowls.outputs], norms[first + bowls.outputs] = rest.mean(axis=0)[good], bowls.squares
    return context._replace(
        readout=context.readout._replace(centre=centre, jacobian_norm=norms, bowls=bowls._asdict())
    )


def _slopes(engine: Engine, points: np.ndarray, *, output: int, dtype: str, width: int) -> tuple[np.ndarray]:
    """A probe: one derived output's gradient in the model's coordinates."""
    with engine.computing(dtype) as operands:
        found = engine.in_pieces(
            lambda z: engine.programs.output_slopes(operands, np.int32(output), z),
            points.astype(dtype),
            width,
        )
    return (found.astype(np.float64),)
