"""One peer on one problem, as a process of its own. It reads the problem from our finished run of it.

python -m benchmarks.peer_cell SAMPLER PROBLEM RUN SECONDS STARTED
"""

import json
import sys
import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks import peer_samplers
from benchmarks.peer_chains import Observe, batch_means, sample
from benchmarks.peer_figures import figures
from benchmarks.peer_problems import PROBLEMS
from ububu_dist.comparison.driver import DEFAULT_CHAINS, open_sampler
from ububu_dist.comparison.efficiency import Units
from ububu_dist.geometry.geometry import Geometry
from ububu_dist.kernels.observation import Observer, statistics
from ububu_dist.models.host import to_device
from ububu_dist.models.target import Target
from ububu_dist.multilevel.records import Readout
from ububu_dist.pipeline import Request, build_target
from ububu_dist.report.progress import Voice
from ububu_dist.runtime.launch import Where
from ububu_dist.sampling.programs import Operands
from ububu_dist.store.directory import RunDirectory
from ububu_dist.whitening.basic import Diagonal

Measured = tuple[Units, float, float, float]  # with the gradients, the seconds of sampling, and when it ended


def run_peer(sampler: str, problem: str, run: RunDirectory, seconds: float) -> Measured:
    target, _ = build_target(run.manifest.job, None, Voice())
    readout, dtype = run.calibration.readout, run.plan.settings.dtype
    jax.config.update("jax_enable_x64", dtype == "float64")
    name = sampler.removesuffix("+cv")
    if name == "nuts":
        centre, whitening = np.zeros(target.dimension), Diagonal(np.ones(target.dimension))
    else:
        _, centre, whitening, _ = Geometry.from_arrays(run.geometry_arrays(), target)  # type: ignore[assignment]
    operands = to_device(Operands(centre, whitening, target.arrays), dtype)  # type: ignore[arg-type]
    warm_up = PROBLEMS[problem].default_warm_up if name == "nuts" else PROBLEMS[problem].whitened_warm_up
    build = {"mclmc": peer_samplers.mclmc, "chees": peer_samplers.chees}.get(
        name, partial(peer_samplers.nuts, whitened=name != "nuts")
    )
    peer = build(
        lambda ops, z: target.potential(ops.locate(z), ops.arrays), operands, target.dimension, warm_up
    )
    observe = _with_control_variates(target, readout) if name != sampler else _plainly(target, readout)
    sampled = sample(peer, observe, operands, seconds)
    ended = time.time()
    return batch_means(sampled, readout), sampled.gradients, sampled.seconds, ended


def _plainly(target: Target, readout: Readout) -> Observe:
    def observe(operands: Operands, z: Array, _gradient: Array) -> Array:
        x = operands.locate(z)
        y = jnp.concatenate(
            [x[: None if target.reports_parameters else 0], target.derived(x, operands.arrays)]
        )
        return jnp.stack([y - readout.centre, (y - readout.centre) ** 2])

    return observe


def _with_control_variates(target: Target, readout: Readout) -> Observe:
    """Ours, with the coefficients that our pilot fitted."""

    def observe(operands: Operands, z: Array, gradient: Array) -> Array:
        derived = partial(target.derived, arrays=operands.arrays) if target.derived_outputs else None
        derived_centre = jnp.asarray(readout.centre[target.outputs - target.derived_outputs :])
        observer = Observer(
            operands.centre, operands.whitening.apply, target.reports_parameters, derived, derived_centre
        )
        y, square, linear, product = map(
            jnp.concatenate, zip(*statistics(observer.observe(z, gradient)), strict=True)
        )
        controls = jnp.where(
            readout.jacobian_norm > 0, jnp.stack([linear, product - readout.jacobian_norm]), 0
        )
        return jnp.stack([y, square]) - readout.correction(controls)

    return observe


def run_rhmc(run: RunDirectory, seconds: float) -> Measured:
    request = Request(run.manifest.job, None, run.folder, Where(), Voice())
    with open_sampler(request, DEFAULT_CHAINS // 2) as sampler:
        sampler.warm_up(1)
        began = time.monotonic()
        sampler.sample(1)
        while (elapsed := time.monotonic() - began) < 0.8 * seconds:
            sampler.sample(sampler.units().gradients.sum() * (seconds / elapsed - 1))
        ended = time.time()
    units = sampler.units()
    return units, units.gradients.sum(), elapsed, ended


def main(sampler: str, problem: str, location: str, seconds: str, started: str) -> dict[str, Any]:
    jax.config.update("jax_num_cpu_devices", peer_samplers.CORES)
    run = RunDirectory.open(location)
    units, gradients, sampling, ended = (
        run_rhmc(run, float(seconds))
        if sampler == "rhmc"
        else run_peer(sampler, problem, run, float(seconds))
    )
    return figures(units, gradients, sampling, ended - float(started), run)


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
