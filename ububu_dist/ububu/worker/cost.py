"""The cost of one step on a CPU core, predicted from the model's operations."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ububu_dist.base.devices import CPU
from ububu_dist.density.traced.operations import count_operations
from ububu_dist.density.traced.target import Target
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.ububu.controls.cubic import CUBIC_COST
from ububu_dist.ububu.multilevel.records import Readout
from ububu_dist.ububu.worker.programs import Operands

# Seconds per step, on one core in float32.
_COORDINATE = 6e-9  # per coordinate, for its noise and its flows
_NONLINEAR = 2e-8  # per output, for nonlinear control variates
_TERM, _WEIGHT = 2e-9, 5e-9  # per term of polynomial control variates, and per weight of quadratic ones
_GRID = 2.5e-8  # per output, for its distribution function
_SUMS = 3e-9  # per output, for its moments
_DRAWN_ROW = 5e-8  # per row of a minibatch, which must be fetched from main memory
_NATIVE_VALUE = 1e-8  # for each number that passes to or from native code
_LOOP, _NATIVE_CALLS = 2e-5, 1.1e-4  # for a whole batch, in either dtype
# Outputs are thinned if they cost more than this many steps, and more than a call from the host.
_COSTLY_OUTPUTS, _HOST_SECONDS = 8.0, 2e-5


class Cost(NamedTuple):
    seconds: float  # one chain's step
    footprint: int  # the elements of its largest array
    shared: int  # the elements of the data and the whitening, which all chains read
    thinned_seconds: float = 0.0  # of the outputs, if they cost too much to be part of a step
    outputs: int = 1
    native: bool = False
    native_seconds: float = 0.0  # the part of `seconds` that was timed in native code
    swept: bool = False  # the transform's time goes mostly on gathers, as in a sparse map

    @property
    def batch_seconds(self) -> float:
        """The fixed time of a batch's step, at any width."""
        return _LOOP + self.native * _NATIVE_CALLS

    def thinned(self, every: int | None) -> "Cost":
        """Add each step's share of the cost of outputs that are computed once in `every` units."""
        return self._replace(seconds=self.seconds + self.thinned_seconds / (every or 1))

    def traced(self) -> "Cost":
        """Add the cost of estimating each output's distribution function."""
        if self.thinned_seconds:
            return self._replace(thinned_seconds=self.thinned_seconds + _GRID * self.outputs)
        return self._replace(seconds=self.seconds + _GRID * self.outputs)

    def with_fitted(self, readout: Readout) -> "Cost":
        """Add the cost of the control variates that the pilot fitted."""
        terms = len(readout.polynomials["coefficients"]) if readout.polynomials else 0
        weights = readout.bowls["weights"].size if readout.bowls else 0
        steps = CUBIC_COST if readout.skews else 1
        slopes = readout.curves or readout.secants  # J, for J z and J g
        products = 4 * slopes["leading"].size / CPU.rate + _WEIGHT * slopes["picks"].size if slopes else 0
        if self.thinned_seconds:
            return self._replace(thinned_seconds=self.thinned_seconds + products)
        return self._replace(seconds=steps * self.seconds + terms * _TERM + weights * _WEIGHT + products)


def step_cost(model: Target, geometry: Geometry) -> Cost:
    target = geometry.view(model)

    def kick(z: Any, whitening: Any, arrays: Any) -> Any:
        return whitening.apply(whitening.transpose(target.step_gradient(whitening.apply(z), arrays)))

    shared = Operands.of(geometry, target)[1:3]
    leaves, structure = jax.tree.flatten(shared)
    counted = model.kept("counts of a step", dict)
    if (shapes := (type(target), structure, *map(np.shape, leaves))) not in counted:
        counted[shapes] = (
            count_operations(kick, target.origin, *shared),
            count_operations(target.averaged().derived, target.origin, target.arrays),
        )
    step, derived = counted[shapes]
    traits = geometry.traits
    seconds = step.seconds + model.uncounted_seconds() + _COORDINATE * target.dimension + 1e-7
    seconds += _DRAWN_ROW * (model.minibatch or 0)
    cost = Cost(
        seconds + traits.step_seconds + model.native * _NATIVE_VALUE * target.dimension,
        max(step.footprint, target.dimension),
        sum(np.size(leaf) for leaf in leaves),
        outputs=target.output_count,
        native=model.native,
        swept=traits.gathers,
        native_seconds=model.native * model.uncounted_seconds(),
    )
    outputs = derived.seconds + model.uncounted_seconds(of_outputs=True) + _SUMS * target.derived_outputs
    outputs += model.native * _NATIVE_VALUE * target.output_count
    if outputs > max(_COSTLY_OUTPUTS * cost.seconds, _HOST_SECONDS):
        return cost._replace(thinned_seconds=outputs)
    return cost._replace(
        seconds=cost.seconds + outputs + bool(traits.leading) * _NONLINEAR * target.output_count,
        native_seconds=cost.native_seconds + model.native * model.uncounted_seconds(of_outputs=True),
        footprint=max(cost.footprint, derived.footprint, target.output_count),
    )
