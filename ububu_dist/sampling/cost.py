"""A model's cost per step, counted from its operations."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ububu_dist.geometry.geometry import Geometry
from ububu_dist.models.operations import count_operations
from ububu_dist.models.target import Target
from ububu_dist.sampling.programs import Operands

_COORDINATE = 6e-9  # seconds for its noise and its flows, on one core in float32
_TRANSPORT = 2e-6  # a chain's share of launching its hundreds of small operations, however small the model
_CURVES = 2e-8  # per output


class Cost(NamedTuple):
    seconds: float  # one chain's step
    footprint: int  # the elements of its largest array
    shared: int  # the elements of the data and the whitening, which all chains read


def step_cost(target: Target, geometry: Geometry) -> Cost:
    """`target` is the geometry's view."""

    def step(z: Any, whitening: Any, arrays: Any) -> Any:
        x = whitening.apply(z)
        return whitening.apply(whitening.transpose(target.gradient(x, arrays))), target.derived(x, arrays)

    shared = Operands.of(geometry, target)[1:3]
    seconds, footprint = count_operations(step, target.start, *shared)
    if geometry.transport is not None:
        seconds += _TRANSPORT + _CURVES * target.outputs
    return Cost(
        seconds + _COORDINATE * (target.dimension + target.derived_outputs / 2) + 1e-7,
        max(footprint, target.dimension, target.outputs),
        sum(np.size(leaf) for leaf in jax.tree.leaves(shared)),
    )
