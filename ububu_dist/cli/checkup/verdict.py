"""Compare each worker's measurements with a reference from the driver's CPU, and give remedies."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ububu_dist.base.devices import CPU, GPUS
from ububu_dist.base.notices import Notice
from ububu_dist.base.text import last_line
from ububu_dist.cli.checkup.examination import Examination, examine, versions
from ububu_dist.cli.checkup.kernels import KERNELS, kernel_results
from ububu_dist.density.traced.placement import on_host
from ububu_dist.job.options import Resources
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.launch import Where, open_pool
from ububu_dist.runtime.pool import Place
from ububu_dist.ububu.multilevel.result import JSON_FORMAT

# For the error in a kernel's moments, in whitened units. A healthy worker's error is a hundred times smaller.
_TOLERANCES = {"float32": 1e-4, "float64": 1e-11}
_PRODUCT_TOLERANCE = 2e-5  # float32 gives about 1e-6, and TF32 about 3e-4
_LEAST_RATE = 0.3  # as a fraction of the rate in the GPU's data sheet
_LEAST_BUSY = 0.7
_LEAST_MEMORY = 0.4  # as a fraction of the memory in the GPU's data sheet


def check_up(where: Where, resources: Resources, voice: Voice) -> dict[str, Any]:
    where.check()
    with open_pool(where, resources, voice.warn) as pool:
        with voice.stage("Computing the reference"), on_host():
            reference = dict(kernel_results(CPU, "float64"))
        with voice.stage("Examining the workers"):
            examined, expected = pool.each(examine), pool.expected()
        faults = list(pool.notices)
    if len(examined) < expected:
        message = (
            f"Only {len(examined)} of {expected} workers started. Free their cores or GPUs, or add nodes."
        )
        faults.append(Notice("missing-workers", message))
    workers = [judge(place, found, reference, resources.gpus_per_worker or 1) for place, found in examined]
    return {
        "format": JSON_FORMAT,
        "sound": not faults and not any(worker["faults"] for worker in workers),
        "versions": versions(),
        "workers": workers,
        "faults": [fault._asdict() for fault in faults],
    }


def judge(
    place: Place, found: Examination | Exception, reference: dict[str, np.ndarray], share: float
) -> dict[str, Any]:
    """One worker's entry in the JSON document, with its faults. `share` is the worker's fraction of a GPU."""
    if isinstance(found, Exception):
        cause = last_line(found)
        message = f"It failed: {cause}. Check its node's packages and memory, and any GPU with nvidia-smi."
        return place._asdict() | {"faults": [Notice("worker-failed", message)._asdict()]}
    # JSON has no NaN or infinity, so a non-finite error is given as 1e300.
    errors = {
        name: float(np.nan_to_num(np.abs(moments - reference[name]).max(), nan=1e300, posinf=1e300))
        for name, moments in found.kernels.items()
    }
    faults = [*_wrong(found, errors), *(_slow(found, share) if found.platform != "cpu" else ())]
    return place._asdict() | {
        "record": found.device.name,
        "memory_bytes": found.device.memory if found.device.is_gpu else None,
        "versions": found.versions,
        "kernel_errors": errors,
        "operations_per_second": found.rate,
        "busy_share": found.busy,
        "step_over_forecast": found.slowdown,
        "faults": [fault._asdict() for fault in faults],
    }


def _wrong(found: Examination, errors: dict[str, float]) -> Iterator[Notice]:
    ours = versions()
    if differing := [
        f"{name} {theirs}, not {ours[name]}"
        for name, theirs in found.versions.items()
        if theirs != ours[name]
    ]:
        yield Notice(
            "versions", f"It has {'; '.join(differing)}. Install the driver's versions on every node."
        )
    if not found.product_error < _PRODUCT_TOLERANCE:
        yield Notice(
            "reduced-precision",
            f"Its float32 products are off by {found.product_error:.0e}, which would bias gradients. Set "
            'NVIDIA_TF32_OVERRIDE=0 on its node, or run with dtype = "float64".',
        )
    if wrong := [name for name, error in errors.items() if error > _TOLERANCES[KERNELS[name][-1]]]:
        yield Notice(
            "wrong-result",
            f"Its {', '.join(wrong)} kernels disagree with the CPU's, so do not run on it. Unset XLA_FLAGS "
            "and reinstall JAX there. If other such workers are sound, suspect its hardware.",
        )


def _slow(found: Examination, share: float) -> Iterator[Notice]:
    """Warnings about a GPU's speed and memory. A GPU with no data sheet is checked only for idle time."""
    sheet = GPUS.get(found.device.name)
    if sheet is not None:
        if found.rate < _LEAST_RATE * share * sheet.rate:
            yield Notice(
                "slow-device",
                f"It multiplies at {found.rate / sheet.rate:.0%} of the {sheet.name.upper()}'s rate. Look "
                "with nvidia-smi for other processes or a power cap.",
            )
        if found.device.memory < _LEAST_MEMORY * share * sheet.memory:
            yield Notice(
                "little-memory",
                f"It has only {found.device.memory / 1e9:.1f} GB. Stop whatever else holds the GPU; for a "
                "JAX script, set XLA_PYTHON_CLIENT_PREALLOCATE=false.",
            )
    if found.busy < _LEAST_BUSY:
        yield Notice(
            "idle-device",
            f"Its GPU is busy for only {found.busy:.0%} of a task. Give its node a free core for each "
            "worker, or let two workers share it with gpus_per_worker = 0.5.",
        )
