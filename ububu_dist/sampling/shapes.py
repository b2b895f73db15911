"""The shapes that ladders are compiled for."""

import numpy as np

from ububu_dist.kernels.schedule import Schedule
from ububu_dist.multilevel.plan import Sizing
from ububu_dist.sampling.cost import Cost

_CACHE_ELEMENTS = 1 << 16
_AMPLE_STEP_SECONDS = 1.5e-4  # of a whole batch
_CPU_BYTES = 1 << 30
_LIVE_ARRAYS = 12
_THINNED_SUMS = 1 << 20  # chains × outputs, which the host sums; larger arrays are slow to allocate
_COMPILE_SECONDS = 2.0
_COMMON_RUNGS = 4
_IDLE_RUNG_SECONDS = 1e-9  # per coordinate


def sizing(cost: Cost, dtype: str, device_memory: int | None) -> Sizing:
    """The batch that suits a CPU's cache, or fills a GPU, within the memory of either."""
    itemsize = np.dtype(dtype).itemsize
    seconds = cost.seconds * itemsize / 4
    if device_memory is None:
        # Chains that multiply by a large shared matrix should read it together, cache or no cache.
        reuse = cost.shared // cost.footprint
        wanted = max(_CACHE_ELEMENTS // cost.footprint, 16 if reuse >= 8 else 1)
        # Width beyond what hides the loop's own overhead only adds padding to the few deep chains.
        wanted = min(wanted, int(np.clip(_AMPLE_STEP_SECONDS / seconds, 32, 128)))
    else:
        wanted = 4096
    free = _CPU_BYTES if device_memory is None else device_memory - cost.shared * itemsize
    fits = free // (itemsize * _LIVE_ARRAYS * cost.footprint)
    if cost.thinned_seconds:
        wanted = min(wanted, _THINNED_SUMS // cost.outputs)
    batch = 1 << (max(min(wanted, fits), 1).bit_length() - 1)
    return Sizing(batch, seconds)


def compiled_shape(schedule: Schedule, sizing: Sizing, chains: int, dimension: int) -> tuple[int, int]:
    """The rungs and chains to compile for. Spare ones waste work, so pad only where that beats compiling."""
    capacity = 1 << (schedule.rungs - 1).bit_length()
    spare = _COMMON_RUNGS * dimension * _IDLE_RUNG_SECONDS
    if spare < max(0.04 * sizing.step_seconds, 1e-7):
        capacity = max(capacity, _COMMON_RUNGS)
    width = min(1 << (chains - 1).bit_length(), sizing.batch)
    lane_seconds = schedule.settings.steps(schedule.level, schedule.rungs) * sizing.step_seconds
    return capacity, sizing.batch if (sizing.batch - width) * lane_seconds < _COMPILE_SECONDS else width
