"""The shapes that ladders are compiled for."""

import numpy as np

from ububu_dist.base.devices import CPU, Device
from ububu_dist.ububu.kernels.schedule import Schedule
from ububu_dist.ububu.multilevel.sizing import Sizing
from ububu_dist.ububu.worker.cost import Cost
from ububu_dist.ububu.worker.gpu_cost import GpuCost

_CACHE_SHARE = 1 / 8  # for a batch's largest array, since several are live at once
_AMPLE_STEP = 3.0  # a batch's work per step should be this many times its fixed cost
_WIDTHS = (8, 64)
_PRODUCT_WIDTH = 32  # from which XLA's matrix products run at full speed
_LIVE_ARRAYS = 12
_GPU_LIVE_ARRAYS = 48  # with the float64 sums of a pair, and a second batch that is being read
_THINNED_SUMS = 1 << 20  # the most chains × outputs that the host sums. Larger arrays are slow to allocate.
_FLOORS_PER_STEP = 16  # a GPU's step of this many fixed costs spends only about 5% of its time on them
_MOST_GPU_CHAINS = 1 << 14  # with more, the host's work on the chains' keys would be noticeable
_COSTLY_SWEEP = 0.01  # seconds per step, above which the pilot uses only four chains
COMPILE_SECONDS = 2.0
_TRANSPORT_COMPILES = 3  # a transform in JAX makes compiling this many times slower
_NARROW = 8  # the few deep tails share one shape, this many times narrower than the rest
_COMMON_RUNGS = (4, 8)  # shallower ladders are padded to these sizes, if idle rungs are cheap
_IDLE_SHARE = 0.15  # idle rungs are cheap if they cost less than this share of a step
_IDLE_RUNG_SECONDS = 1e-9  # per coordinate
_NATIVE_LANE_SECONDS = 1e-7  # per coordinate of a spare lane, for which native code is not called


def sizing(cost: Cost, dtype: str) -> Sizing:
    """The batch size for one core: it suits the cache, and fits the memory."""
    itemsize = np.dtype(dtype).itemsize
    seconds = cost.seconds * itemsize / 4
    # Chains that multiply by a large shared matrix should read it together, even if they overflow the cache.
    reuse = cost.shared // cost.footprint
    wanted = max((CPU.block(_CACHE_SHARE) or 0) // cost.footprint, 16 if reuse >= 8 else 1)
    # Once the loop's fixed cost is small in comparison, more width only adds padding to the few deep chains.
    ample = int(np.clip(_AMPLE_STEP * cost.batch_seconds / seconds, *_WIDTHS))
    wanted = min(wanted, ample if cost.native else max(2 * ample, _PRODUCT_WIDTH))
    if cost.swept:  # at this width a gather moves a whole cache line, and more would only pad the pilot
        wanted = _WIDTHS[0] // (1 + (seconds > _COSTLY_SWEEP))
    if cost.thinned_seconds:
        wanted = min(wanted, _THINNED_SUMS // cost.outputs)
    return Sizing(
        _power_below(min(wanted, CPU.memory // (itemsize * _LIVE_ARRAYS * cost.footprint))), seconds
    )


def gpu_sizing(cost: GpuCost, dtype: str, device: Device) -> Sizing:
    """The batch size that keeps a GPU busy and fits its memory. A wider one would only lengthen tasks."""
    wanted = min(int(2 * _FLOORS_PER_STEP * cost.floor_seconds / cost.seconds), _MOST_GPU_CHAINS)
    shared = gpu_bytes(cost, dtype, 0)
    fits = (device.memory - shared) // (gpu_bytes(cost, dtype, 1) - shared)
    return Sizing(_power_below(min(wanted, fits)), cost.seconds, cost.floor_seconds)


def gpu_bytes(cost: GpuCost, dtype: str, chains: int) -> int:
    return np.dtype(dtype).itemsize * (cost.shared + chains * _GPU_LIVE_ARRAYS * cost.footprint)


def _power_below(count: int) -> int:
    return 1 << (max(count, 1).bit_length() - 1)


def compiled_shape(
    schedule: Schedule,
    sizing: Sizing,
    chains: int,
    dimension: int,
    transported: bool,
    native: bool,
    reused: bool = False,
) -> tuple[int, int]:
    """The rungs and chains to compile for. Pad to a common shape only if that costs less than compiling.

    `reused` says that many fits will share the code, which repays compiling the narrow shape too.
    """
    capacity, width = sizing.shape(schedule.rungs, chains)
    if sizing.floor_seconds:
        return capacity, width
    slowness = _TRANSPORT_COMPILES if transported else 1
    for rungs in _COMMON_RUNGS:
        if rungs * dimension * _IDLE_RUNG_SECONDS < max(slowness * _IDLE_SHARE * sizing.step_seconds, 1e-7):
            capacity = max(capacity, rungs)
    spare_seconds = sizing.step_seconds
    if native and not transported:
        spare_seconds = min(spare_seconds, dimension * _NATIVE_LANE_SECONDS)
    lane_seconds = schedule.settings.steps(schedule.level, schedule.rungs) * spare_seconds
    compiling = COMPILE_SECONDS * slowness
    wider = sorted(
        (each for each in (sizing.batch, sizing.batch // _NARROW) if each >= width), reverse=not reused
    )
    return capacity, next((each for each in wider if (each - width) * lane_seconds < compiling), width)
