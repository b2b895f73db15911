"""A model's cost per step, counted from its operations."""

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

_COORDINATE = 6e-9  # seconds for its noise and its flows, on one core in float32
_CURVES = 2e-8  # per output
_TERM, _WEIGHT = 2e-9, 5e-9  # per term of the polynomials, and per weight of a bowl
_GRID = 2.5e-8  # per output
_SUMS = 3e-9  # per output
_NATIVE_VALUE = 1e-8  # for each number that passes to or from native code
_LOOP, _NATIVE_CALLS = 2e-5, 1.1e-4  # of a whole batch's step, in either dtype
# Outputs are thinned if they cost this many steps, and enough to hide a call from the host.
_COSTLY_OUTPUTS, _HOST_SECONDS = 8.0, 2e-5


class Cost(NamedTuple):
    seconds: float  # one chain's step
    footprint: int  # the elements of its largest array
    shared: int  # the elements of the data and the whitening, which all chains read
    thinned_seconds: float = 0.0  # of the outputs, if they cost too much to be part of a step
    outputs: int = 1
    native: bool = False
    native_seconds: float = 0.0  # of `seconds`, as far as they were timed
    swept: bool = False  # through a sparse map

    @property
    def batch_seconds(self) -> float:
        """What a step takes besides, however few its chains."""
        return _LOOP + self.native * _NATIVE_CALLS

    def thinned(self, every: int | None) -> "Cost":
        """With a step's share of the outputs."""
        return self._replace(seconds=self.seconds + self.thinned_seconds / (every or 1))

    def traced(self) -> "Cost":
        """With a distribution function of each output."""
        if self.thinned_seconds:
            return self._replace(thinned_seconds=self.thinned_seconds + _GRID * self.outputs)
        return self._replace(seconds=self.seconds + _GRID * self.outputs)

    def with_fitted(self, readout: Readout) -> "Cost":
        """With the control variates that the pilot fitted."""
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
        return whitening.apply(whitening.transpose(target.gradient(whitening.apply(z), arrays)))

    shared = Operands.of(geometry, target)[1:3]
    step = count_operations(kick, target.origin, *shared)
    derived = count_operations(target.derived, target.origin, target.arrays)
    traits = geometry.traits
    seconds = step.seconds + model.uncounted_seconds() + _COORDINATE * target.dimension + 1e-7
    cost = Cost(
        seconds + traits.step_seconds + model.native * _NATIVE_VALUE * target.dimension,
        max(step.footprint, target.dimension),
        sum(np.size(leaf) for leaf in jax.tree.leaves(shared)),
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
        seconds=cost.seconds + outputs + bool(traits.leading) * _CURVES * target.output_count,
        native_seconds=cost.native_seconds + model.native * model.uncounted_seconds(of_outputs=True),
        footprint=max(cost.footprint, derived.footprint, target.output_count),
    )
