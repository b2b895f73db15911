"""What we add to the cost of a Stan gradient, in microseconds, on one core.

    python -m benchmarks.stan_overhead [--against NAME=FILE.json ...]

Stan's own cost is that of calling its C function from a loop over prepared arguments, less an empty C call.
"Gradient" is the model's gradient inside a compiled loop. "Step" is a whole step of a default run's level 0,
which also constrains the point, moves the chain, and sums the outputs and their distribution functions.
"""

import argparse
import ctypes
import os
import time
from collections.abc import Callable
from functools import partial
from itertools import starmap
from pathlib import Path
from typing import Any

os.environ |= {"NPROC": "1", "OPENBLAS_NUM_THREADS": "1"}

import jax
import numpy as np
import stanli
from stanio import dump_stan_json

import ububu_dist as ub
from benchmarks.markdown import print_table
from benchmarks.programs import inputs
from ububu_dist.geometry.exploration import explore
from ububu_dist.job.options import Estimator
from ububu_dist.kernels.schedule import Schedule
from ububu_dist.models.placement import on_host
from ububu_dist.models.target import Target
from ububu_dist.runtime.inline import InlinePool
from ububu_dist.sampling.batch import Batch
from ububu_dist.sampling.engine import Engine
from ububu_dist.sampling.pool import share_run
from ububu_dist.tuning.choice import Tuned, choose

_STEPS, _TURNS = 100, 9


def from_c(stan: Any, points: np.ndarray, empty: bool) -> Callable[[], Any]:
    library, results = ctypes.PyDLL(stan.lib_path), np.zeros(1 + points.shape[1])
    function = library.bs_param_unc_num if empty else library.bs_log_density_gradient
    model, value, gradient = map(ctypes.c_void_p, (stan.model, results.ctypes.data, results[1:].ctypes.data))
    calls = [(model, 1, 1, ctypes.c_void_p(point.ctypes.data), value, gradient, None) for point in points]
    return lambda: (list(starmap(function, calls * _STEPS)), results)


def from_jax(target: Target, points: np.ndarray) -> Callable[[], Any]:
    def step(_: Any, x: jax.Array) -> jax.Array:
        return x + 1e-300 * jax.vmap(target.gradient, (0, None))(x, ())

    loop = jax.jit(partial(jax.lax.fori_loop, 0, _STEPS, step))
    return lambda: loop(points).block_until_ready()


def level_zero(tuned: Tuned, engine: Engine) -> tuple[np.ndarray, float]:
    """Where its chains end, and its gradients for each of them."""
    keys = np.random.default_rng(0).integers(2**32, size=(tuned.sizing.batch, 2), dtype=np.uint32)
    batch = Batch(engine, schedule := Schedule(tuned.settings, 0, 1), tuned.sizing, keys)
    batch.run_to(schedule.window + tuned.settings.samples * schedule.unit)
    return batch.position[0], batch.gradient_evaluations


def measure(name: str, data: inputs.Data) -> list[str]:
    program, pool = inputs.FOLDER / f"{name}.stan", InlinePool()
    target = Target(ub.from_stan(program, data))
    pool.share("target", target)
    findings = explore(target, Estimator(), 1)
    tuned = choose(target, findings, Estimator(), 1, pool)
    share_run(pool, tuned.geometry, tuned.calibration.readout)
    ((z, steps),) = pool.map([partial(level_zero, tuned)])
    stan = stanli.bridgestan_model(program, data=dump_stan_json(data))
    with on_host():
        geometry = tuned.geometry
        x = (
            findings.fit.x[: len(z)]
            if geometry.transport
            else geometry.centre + jax.vmap(geometry.whitening.apply)(z)
        )
        x = np.ascontiguousarray(x)
        rivals = [from_c(stan, x, True), from_c(stan, x, False), from_jax(target, x), from_jax(target, x[:1])]
        rivals.append(lambda: pool.map([partial(level_zero, tuned)]))
        turns = np.zeros((_TURNS, len(rivals)))
        for turn, rival in np.ndindex(turns.shape):
            began = time.perf_counter()
            rivals[rival]()
            turns[turn, rival] = time.perf_counter() - began
    calls = np.array([len(x) * _STEPS] * 3 + [_STEPS, len(x) * steps])
    empty, direct, *ours = 1e6 * turns.min(axis=0) / calls
    own = direct - empty
    return [name, f"{own:.1f}", f"{max(10, own / 2):.1f}", *(f"{each - own:.1f}" for each in ours)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", nargs="*", default=[])
    pairs = (each.partition("=") for each in parser.parse_args().against)
    problems = {name: inputs.public(Path(file))[0] for name, _, file in pairs}
    problems |= {name: inputs.simulated(name) for name in ("ordinal", "mixture")}
    header = ["Model", "Stan's own", "Aim", "Gradient, in a batch", "Gradient, alone", "Step"]
    print_table("Overhead, µs", header, [measure(name, data) for name, data in problems.items()])


if __name__ == "__main__":
    main()
