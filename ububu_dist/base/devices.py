"""The memory and speed of a worker's CPU core or GPU, which set batch sizes, block sizes and time forecasts.

A GPU's figures are from NVIDIA's data sheets, for full-precision products without tensor cores. A `Device` is
only a description, so the code for any GPU also runs on a CPU.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from ububu_dist.errors import InputError

GPU_MEMORY_SHARE = 0.9  # the rest is for CUDA's own context and libraries
_LAUNCH_SECONDS = 5e-6  # the shortest time between the launches of two GPU kernels
_GB = 10**9
_MIG_SLICES = 7  # NVIDIA's Multi-Instance GPU (MIG) divides a GPU into this many slices


class Device(NamedTuple):
    name: str
    memory: int  # bytes that one worker may use
    rate: float  # float32 operations a second; a multiply-add is two
    double_rate: float  # float64 operations a second
    bandwidth: float  # bytes a second
    launch_seconds: float
    cache: int  # bytes that a core reads quickly. 0 for a GPU, which gains nothing from blocks.

    @property
    def is_gpu(self) -> bool:
        return not self.cache

    def block(self, share: float) -> int | None:
        """How many float32 elements fill `share` of the cache. None on a GPU, where arrays stay whole."""
        return int(share * self.cache) // 4 or None


def _gpu(name: str, gigabytes: int, rate: float, double_rate: float, bandwidth: float) -> Device:
    memory = int(GPU_MEMORY_SHARE * gigabytes * _GB)
    return Device(name, memory, rate, double_rate, bandwidth, _LAUNCH_SECONDS, 0)


# One core. The figures are fixed, so that a job's settings do not depend on the machine that tunes them.
CPU = Device("cpu", 1 << 30, 8e10, 4e10, 1e10, 0.0, 1 << 21)
GPUS = {
    gpu.name: gpu
    for gpu in (
        _gpu("t4", 16, 8.1e12, 0.25e12, 320 * _GB),
        _gpu("l4", 24, 30.3e12, 0.47e12, 300 * _GB),
        _gpu("a10g", 24, 31.2e12, 0.49e12, 600 * _GB),
        _gpu("v100", 16, 14e12, 7e12, 900 * _GB),
        _gpu("a100", 40, 19.5e12, 9.7e12, 1555 * _GB),
        _gpu("h100", 80, 67e12, 34e12, 3350 * _GB),
        _gpu("h200", 141, 67e12, 34e12, 4800 * _GB),
        _gpu("gh200", 96, 67e12, 34e12, 4000 * _GB),
    )
}
UNKNOWN_GPU = GPUS["l4"]._replace(name="gpu")  # assume a mid-range GPU

_CURRENT = ContextVar("device", default=CPU)


def named(name: str, source: str = "--device ") -> Device:
    found = (GPUS | {CPU.name: CPU}).get(name.strip().lower())
    if found is None:
        raise InputError(
            f"{source}{name} is not a known device. Give cpu, or the nearest of {', '.join(GPUS)}."
        )
    return found


def recognise(platform: str, description: str, memory: int | None) -> Device:
    """The `Device` that matches the hardware which JAX reports, unless UBUBU_DEVICE names another."""
    if asked := os.environ.get("UBUBU_DEVICE"):
        device = named(asked, "UBUBU_DEVICE=")
    elif platform == "cpu":
        device = CPU
    else:
        words = re.split(r"\W+", description.lower())
        device = next((GPUS[word] for word in words if word in GPUS), UNKNOWN_GPU)
        if part := re.search(r"\bmig (\d)g\b", description.lower()):
            device = _sliced(device, int(part[1]))
    return device._replace(memory=memory) if memory and device.is_gpu else device


def _sliced(gpu: Device, slices: int) -> Device:
    """A MIG instance. It has no data sheet, so the whole GPU's figures are scaled by its share of slices."""
    share = slices / _MIG_SLICES
    rates = {name: share * getattr(gpu, name) for name in ("rate", "double_rate", "bandwidth")}
    return gpu._replace(name=f"{gpu.name}-mig-{slices}g", memory=int(share * gpu.memory), **rates)


def current_device() -> Device:
    """The device for which JAX is now tracing code, as set by `shaped_for`. By default, a CPU core."""
    return _CURRENT.get()


@contextmanager
def shaped_for(device: Device) -> Iterator[None]:
    token = _CURRENT.set(device)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def cores() -> int:
    """The number of CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
