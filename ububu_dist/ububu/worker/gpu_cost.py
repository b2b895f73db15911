"""The cost of one step on a GPU, predicted from the model's operations and the device's specifications.

The model has been checked only on an H100. `ububu doctor` compares it with any worker.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ububu_dist.base.devices import Device, shaped_for
from ububu_dist.density.traced.operations import Operations, count_operations
from ububu_dist.density.traced.target import Target
from ububu_dist.job.options import GRID_POINTS, LadderSettings
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.ububu.controls.cubic import CUBIC_COST
from ububu_dist.ububu.worker.programs import Operands

ACHIEVED = 0.75  # of a data sheet's rate and bandwidth, as large products and copies commonly reach
# The ladder's own work in a step, besides the model's.
_LADDER_KERNELS = 8
_COORDINATE_OPERATIONS = 400  # Threefry and the Box-Muller transform; an integer operation counts as two
_COORDINATE_MOVES = 12  # the noise, the flow and the kick
_OUTPUT_MOVES = 10  # four sums, read and written, and their terms
_POINT_MOVES = 2  # for each point of an output's grid
_POINTS_PER_ARRAY = 4  # a chain's sums at this many points take the memory of an output's own
_CALLBACK_SECONDS = 1e-4  # for each chain, which must go to the host and back


class GpuCost(NamedTuple):
    seconds: float  # of one chain's step
    floor_seconds: float  # the fixed time of a batch's step: launching kernels, and reading shared arrays
    footprint: int  # the elements of a chain's largest array
    shared: int  # the elements of the data and the whitening


def gpu_cost(
    model: Target, geometry: Geometry, settings: LadderSettings, device: Device, skewed: bool
) -> GpuCost:
    """`skewed` says that the run has cubic control variates."""
    target = geometry.view(model)
    with shaped_for(device):
        shared = Operands.of(geometry, target, device)[1:3]
        step = _count_step(target, settings, shared, skewed)
    itemsize = np.dtype(settings.dtype).itemsize
    rate = ACHIEVED * (device.rate if itemsize == 4 else device.double_rate)
    element_seconds = itemsize / (ACHIEVED * device.bandwidth)
    operations = 2 * step.multiply_adds + _COORDINATE_OPERATIONS * target.dimension
    moved = step.moved + _COORDINATE_MOVES * target.dimension
    points = GRID_POINTS if settings.quantiles else 0
    moved += (_OUTPUT_MOVES + _POINT_MOVES * points) * target.output_count / (settings.thinning or 1)
    on_host = max(model.uncounted_seconds(), _CALLBACK_SECONDS) if model.calls_back else 0
    return GpuCost(
        float(operations / rate + moved * element_seconds + on_host * settings.step_gradients),
        float((step.kernels + _LADDER_KERNELS) * device.launch_seconds + step.shared * element_seconds),
        max(step.footprint, target.dimension, target.output_count * (1 + points // _POINTS_PER_ARRAY)),
        sum(np.size(leaf) for leaf in jax.tree.leaves(shared)),
    )


def _count_step(target: Target, settings: LadderSettings, shared: Any, skewed: bool) -> Operations:
    """Count the operations of an average step, at any level except a Laplace level 0."""

    def unwhiten(z: Any, whitening: Any, _: Any) -> Any:
        return whitening.apply(z)

    def gradient(z: Any, whitening: Any, arrays: Any) -> Any:
        return whitening.transpose(target.step_gradient(whitening.apply(z), arrays))

    def estimate(z: Any, whitening: Any, arrays: Any) -> Any:
        rows = z[0].astype(jnp.int32) + jnp.arange(settings.minibatch)  # each chain has its own
        points = jnp.stack([whitening.apply(z), z])
        return whitening.transpose(
            jax.vmap(target.likelihood_gradient, (0, None, None))(points, arrays, rows)[0]
        )

    def derived(x: Any, _: Any, arrays: Any) -> Any:
        return target.averaged().derived(x, arrays)

    def counted(function: Any) -> Operations:
        return count_operations(function, target.origin, *shared)

    anchoring = 1 if settings.expanded else 1 / (settings.anchor_every or 1)
    observing = 1 / (settings.thinning or 1)
    step = Operations().plus(counted(gradient), CUBIC_COST if skewed else anchoring * settings.step_gradients)
    if settings.minibatch is not None and not settings.expanded:
        step = step.plus(counted(estimate), 1 - anchoring)
    # Control variates take J g and J z as well as the outputs. A kick has already found A z.
    unwhitenings = 1 + (settings.control_variates and settings.gradients == "approx")
    step = step.plus(counted(unwhiten), observing * unwhitenings)
    return step.plus(counted(derived), observing * (3 if settings.control_variates else 1))
