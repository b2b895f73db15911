"""What the host does while a GPU would run digits' level 0: the bytes that cross, and its time.

    python -m benchmarks.gpu_host [--device a100]    # Linux only

The GPU-shaped kernels run on the CPU, off the main thread. The host's time is that thread's CPU time,
plus its copies at the speed of PCIe. The device's time is the model's. An uncounted upload is an error.
"""

import argparse
import ctypes
import time
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

from benchmarks.markdown import print_table
from benchmarks.shapes import engine_of, settings_of
from ububu_dist.devices import named
from ububu_dist.multilevel.plan import Plan
from ububu_dist.multilevel.sizing import Sizing
from ububu_dist.sampling.engine import Engine
from ububu_dist.sampling.tasks import Work

_PCIE_BYTES_PER_SECOND = 10e9
_BATCHES = 2


def measure(engine: Engine, width: int) -> list[str]:
    engine.limit_width(width)
    plan = Plan.draw(settings_of(chains=_BATCHES * width), 0, Sizing(16, 1e-4))
    task = plan.tasks[0]._replace(chains=range(_BATCHES * width))
    work, counts = Work.of(plan, [(task, None)], np.inf), Counter[str]()
    Work.of(plan, [(task._replace(chains=range(width)), None)], np.inf)(engine)  # compiles

    def counted(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            leaves = jax.tree.leaves(arguments) if name != "calls" else []
            counts[name] += sum(leaf.nbytes for leaf in leaves) if leaves else name == "calls"
            return function(*arguments)

        return call

    with (
        mock.patch.object(jax, "device_put", counted("up", jax.device_put)),
        mock.patch.object(jax, "device_get", counted("down", jax.device_get)),
        mock.patch.object(engine.programs, "ladder", counted("calls", engine.programs.ladder)),
        jax.transfer_guard_host_to_device("disallow"),
    ):
        began = time.thread_time()
        work(engine)
        host = time.thread_time() - began + (counts["up"] + counts["down"]) / _PCIE_BYTES_PER_SECOND
    device = plan.settings.steps(0, 1) * engine.sizing(plan.sizing, plan.settings).seconds(len(task.chains))
    state = 2 * 4 * width * engine.target.dimension
    each = [counts[way] / counts["calls"] / 1e3 for way in ("up", "down")]
    times = (f"{1e3 * seconds / _BATCHES:.1f}" for seconds in (host, device))
    return [
        f"{width:,}",
        f"{state / 1e3:,.0f}",
        *(f"{kb:.1f}" for kb in each),
        *times,
        f"{host / device:.1%}",
    ]


def pool_memory() -> None:
    """A GPU's arrays come from a pool. Here, too, freeing one should not cost the host an unmapping."""
    trim_threshold, mmap_max, arena_max = -1, -4, -8  # glibc's names for them
    for option, value in {trim_threshold: 2**31 - 1, mmap_max: 0, arena_max: 1}.items():
        ctypes.CDLL(None).mallopt(option, value)


def main() -> None:
    pool_memory()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", default="a100")
    engine = engine_of("digits", named(parser.parse_args().device))
    full = engine.sizing(Sizing(16, 1e-4), settings_of()).batch
    headings = [
        "Chains",
        "State, kB",
        "Up, kB a call",
        "Down, kB a call",
        "Host, ms a batch",
        "Device, ms a batch",
    ]
    rows = [measure(engine, width) for width in (full // 16, full // 4, full)]
    print_table(
        f"Digits at level 0; the {engine.device.name} takes {full:,} chains",
        [*headings, "Host's share"],
        rows,
    )


if __name__ == "__main__":
    main()
