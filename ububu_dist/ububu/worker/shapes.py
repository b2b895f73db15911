"""The shapes that ladders are compiled for."""

import numpy as np

from ububu_dist.base.devices import CPU, Device
from ububu_dist.ububu.kernels.schedule import Schedule
from ububu_dist.ububu.multilevel.sizing import Sizing
from ububu_dist.ububu.worker.cost import Cost
from ububu_dist.ububu.worker.gpu_cost import GpuCost

_CACHE_SHARE = 1 / 8  # for a batch's largest array, since several are live at once
_AMPLE_STEP = 3.0  # of a whole batch, over what it takes however narrow
_WIDTHS = (8, 64)
_PRODUCT_WIDTH = 32  # from which XLA's matrix products run at full speed
_LIVE_ARRAYS = 12
_GPU_LIVE_ARRAYS = 48  # with the float64 sums of a pair, and a second batch that is being read
_THINNED_SUMS = 1 << 20  # chains × outputs, which the host sums; larger arrays are slow to allocate
_FLOORS_PER_STEP = 16  # a GPU's step this long spends about 5% of its time on what width does not change
_MOST_GPU_CHAINS = 1 << 14  # more would make the host's work on their keys count
_COSTLY_SWEEP = 0.01  # seconds a step, from which the pilot takes its fewest chains, four
COMPILE_SECONDS = 2.0
_TRANSPORT_COMPILES = 3  # times as long
_NARROW = 8  # the few deep tails share one shape, this many times narrower than the rest
_COMMON_RUNGS = (4, 8)  # that shallower ladders are padded to, where idle rungs cost little,
_IDLE_SHARE = 0.15  # which is this much of a step
_IDLE_RUNG_SECONDS = 1e-9  # per coordinate
_NATIVE_LANE_SECONDS = 1e-7  # likewise, of a spare chain, which native code is not called for


def sizing(cost: Cost, dtype: str) -> Sizing:
    """The batch that suits a core's cache, within its memory."""
    itemsize = np.dtype(dtype).itemsize
    seconds = cost.seconds * itemsize / 4
    # Chains that multiply by a large shared matrix should read it together, cache or no cache.
    reuse = cost.shared // cost.footprint
    wanted = max((CPU.block(_CACHE_SHARE) or 0) // cost.footprint, 16 if reuse >= 8 else 1)
    # Width beyond what hides the loop's own overhead only adds padding to the few deep chains.
    ample = int(np.clip(_AMPLE_STEP * cost.batch_seconds / seconds, *_WIDTHS))
    wanted = min(wanted, ample if cost.native else max(2 * ample, _PRODUCT_WIDTH))
    if cost.swept:  # a gather then moves a whole line of the cache, and a wider batch only pads the pilot
        wanted = _WIDTHS[0] // (1 + (seconds > _COSTLY_SWEEP))
    if cost.thinned_seconds:
        wanted = min(wanted, _THINNED_SUMS // cost.outputs)
    return Sizing(
        _power_below(min(wanted, CPU.memory // (itemsize * _LIVE_ARRAYS * cost.footprint))), seconds
    )


def gpu_sizing(cost: GpuCost, dtype: str, device: Device) -> Sizing:
    """The batch that keeps a GPU at work, within its memory. A wider one would only lengthen tasks."""
    wanted = min(int(2 * _FLOORS_PER_STEP * cost.floor_seconds / cost.seconds), _MOST_GPU_CHAINS)
    fits = (device.memory - gpu_bytes(cost, dtype, 0)) // (
        gpu_bytes(cost, dtype, 1) - gpu_bytes(cost, dtype, 0)
    )
    return Sizing(_power_below(min(wanted, fits)), cost.seconds, cost.floor_seconds)


def gpu_bytes(cost: GpuCost, dtype: str, chains: int) -> int:
    return np.dtype(dtype).itemsize * (cost.shared + chains * _GPU_LIVE_ARRAYS * cost.footprint)


def _power_below(count: int) -> int:
    return 1 << (max(count, 1).bit_length() - 1)


def compiled_shape(
    schedule: Schedule, sizing: Sizing, chains: int, dimension: int, transported: bool, native: bool
) -> tuple[int, int]:
    """The rungs and chains to compile for. Spare ones waste work, so pad only where that beats compiling."""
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
    wider = (each for each in (sizing.batch, sizing.batch // _NARROW) if each >= width)
    return capacity, next((each for each in wider if (each - width) * lane_seconds < compiling), width)
