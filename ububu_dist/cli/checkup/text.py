"""The output of `ububu doctor`, as text."""

from typing import Any

from ububu_dist.base.text import printable
from ububu_dist.report.cells import columns, count

_HEADINGS = ("worker", "device", "GPU", "memory", "JAX", "kernel error", "GFLOP/s", "busy", "step/forecast")


def render_checkup(document: dict[str, Any]) -> str:
    workers = document["workers"]
    faults = [f"[{fault['code']}] {fault['message']}" for fault in document["faults"]]
    faults += [
        f"[{fault['code']}] {worker['worker']}: {fault['message']}"
        for worker in workers
        for fault in worker["faults"]
    ]
    driver = ", ".join(f"{name} {version}" for name, version in document["versions"].items())
    verdict = faults or [
        "The worker is sound." if len(workers) == 1 else f"All {len(workers):,} workers are sound."
    ]
    return printable(
        "\n".join([f"Driver: {driver}.", "", columns([_HEADINGS, *map(_row, workers)]), "", *verdict])
    )


def _row(worker: dict[str, Any]) -> tuple[str, ...]:
    place = (worker["worker"], worker["device"], worker["gpu"] or "-")
    if "versions" not in worker:
        return (*place, *["-"] * (len(_HEADINGS) - len(place)))
    memory, slowdown = worker["memory_bytes"], worker["step_over_forecast"]
    return (
        *place,
        "-" if memory is None else f"{memory / 1e9:.1f} GB",
        worker["versions"]["jax"],
        f"{max(worker['kernel_errors'].values()):.0e}",
        count(worker["operations_per_second"] / 1e9),
        f"{worker['busy_share']:.0%}",
        "-" if slowdown is None else f"{slowdown:,.1f}",
    )
