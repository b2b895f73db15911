"""The cost of a step beside that of its gradient, for Stan programs, in microseconds on one core.

    python -m benchmarks.step NAME.stan ...

The gradient is BridgeStan's C function, called in a loop over prepared arguments. The step is one of level 0
with the low-rank map and default outputs: it also constrains the point, moves the chain, and sums the outputs
and their distribution functions. Each is the least of several turns.
"""

import ctypes
import os
import sys
import timeit
from functools import partial
from itertools import starmap
from pathlib import Path

os.environ |= {"NPROC": "1", "OPENBLAS_NUM_THREADS": "1"}

import numpy as np
import stanli

import ububu_dist as ub
from benchmarks.markdown import print_table
from ububu_dist.density.native import NativeDensity
from ububu_dist.density.traced.target import to_jax
from ububu_dist.inference.policy import Explored, choose_run, explore
from ububu_dist.job.options import Estimator
from ububu_dist.runtime.inline import InlinePool
from ububu_dist.ububu.kernels.schedule import Schedule
from ububu_dist.ububu.pilot.outcome import Tuned
from ububu_dist.ububu.worker.batch import Batch
from ububu_dist.ububu.worker.engine import Engine
from ububu_dist.ububu.worker.pool import share_run

_TURNS, _UNITS = 5, 200
_PER_PARAMETER, _BESIDES = 0.1, 10.0  # µs: what the aim allows over twice the gradient


def gradient_seconds(program: Path, points: np.ndarray) -> float:
    stan = stanli.bridgestan_model(program, data=program.with_suffix(".json").read_text())
    function, results = ctypes.PyDLL(stan.lib_path).bs_log_density_gradient, np.zeros(1 + points.shape[1])
    model, value, gradient = map(ctypes.c_void_p, (stan.model, results.ctypes.data, results[1:].ctypes.data))
    calls = [(model, 1, 1, ctypes.c_void_p(point.ctypes.data), value, gradient, None) for point in points]
    return min(timeit.repeat(lambda: list(starmap(function, calls)), number=1, repeat=_TURNS)) / len(calls)


def step_seconds(tuned: Tuned, engine: Engine) -> float:
    keys = np.random.default_rng(0).integers(2**32, size=(tuned.sizing.batch, 2), dtype=np.uint32)
    schedule = Schedule(tuned.settings.changed(burn_in=0, samples=_UNITS), 0, 1)

    def walk() -> None:
        batch = Batch(engine, schedule, tuned.sizing, keys)
        batch.run_to(schedule.window + _UNITS * schedule.unit)
        batch.take_averages()

    return min(timeit.repeat(walk, number=1, repeat=_TURNS)) / _UNITS / len(keys)


def measure(program: Path) -> list[str]:
    model, pool = ub.from_stan(program, program.with_suffix(".json")), InlinePool()
    target, estimator = to_jax(NativeDensity(model)), Estimator(precondition="low-rank")
    pool.share("target", target)
    findings = explore(target, estimator, 1)
    tuned = choose_run(Explored(target, findings, estimator, 1), pool)
    share_run(pool, tuned.geometry, tuned.calibration.readout)
    (step,) = 1e6 * np.array(pool.map([partial(step_seconds, tuned)]))
    in_stans_order = model.workflow.coordinates.to_stan(findings.fit.x)
    gradient = 1e6 * gradient_seconds(program, np.ascontiguousarray(in_stans_order))
    aim = 2 * gradient + _PER_PARAMETER * target.dimension + _BESIDES
    sizes = (f"{count:,}" for count in (target.dimension, target.output_count))
    return [program.stem, *sizes, *(f"{each:.1f}" for each in (gradient, step, aim))]


if __name__ == "__main__":
    rows = [measure(Path(name)) for name in sys.argv[1:] or sys.exit(__doc__)]
    print_table("µs", ["Program", "Parameters", "Outputs", "Gradient", "Step", "Aim"], rows)
