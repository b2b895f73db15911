"""One peer on one problem, as a process of its own. It reads the problem from our finished run of it.

python -m benchmarks.peer.cell SAMPLER PROBLEM RUN SECONDS STARTED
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

from benchmarks.peer import samplers
from benchmarks.peer.chains import Observe, batch_means, sample
from benchmarks.peer.figures import figures
from benchmarks.peer.problems import PROBLEMS
from ububu_dist.comparison.driver import DEFAULT_CHAINS, open_sampler
from ububu_dist.comparison.efficiency import Units
from ububu_dist.devices import CPU
from ububu_dist.geometry.geometry import Geometry
from ububu_dist.kernels.observation import Fitted
from ububu_dist.models.placement import to_device
from ububu_dist.models.target import Target
from ububu_dist.multilevel.records import Readout
from ububu_dist.pipeline import Request, build_target
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.launch import Where
from ububu_dist.sampling.programs import Operands, Programs
from ububu_dist.store.directory import RunDirectory
from ububu_dist.whitening.basic import Diagonal

Measured = tuple[Units, float, float, float]  # with the gradients, the seconds of sampling, and when it ended


def run_peer(sampler: str, problem: str, run: RunDirectory, seconds: float) -> Measured:
    target = build_target(run.manifest.job, None, voice=None)
    readout, dtype = run.calibration.readout, run.plan.settings.dtype
    jax.config.update("jax_enable_x64", dtype == "float64")
    name = sampler.removesuffix("+cv")
    geometry = Geometry.from_arrays(run.geometry_arrays(), target)
    if name == "nuts":  # it keeps only the centre, about which outputs are recorded
        centre = geometry.centre if geometry.transport is None else target.start
        geometry = Geometry("none", centre, Diagonal(np.ones(target.dimension)))
    target = geometry.view(target)
    fitted = Fitted.of(readout) if name != sampler else Fitted()
    operands = to_device(Operands.of(geometry, target)._replace(fitted=fitted), dtype)
    warm_up = PROBLEMS[problem].default_warm_up if name == "nuts" else PROBLEMS[problem].whitened_warm_up
    build = {"mclmc": samplers.mclmc, "chees": samplers.chees}.get(
        name, partial(samplers.nuts, whitened=name != "nuts")
    )
    peer = build(
        lambda ops, z: target.potential(ops.locate(z), ops.arrays), operands, target.dimension, warm_up
    )
    observe = _observe(target, readout, control_variates=name != sampler)
    sampled = sample(peer, observe, operands, seconds)
    ended = time.time()
    return batch_means(sampled, readout), sampled.gradients, sampled.seconds, ended


def _observe(target: Target, readout: Readout, control_variates: bool) -> Observe:
    """As our chains do. The control variates have the coefficients that our pilot fitted."""
    programs = Programs(target, CPU)

    def observe(operands: Operands, z: Array, gradient: Array) -> Array:
        observer = programs.observer(operands, jnp.asarray(readout.centre[target.reported_parameters :]))
        seen = observer.statistics(observer.observe(z, gradient if control_variates else None).observation)
        y, square, *rest = map(jnp.concatenate, zip(*seen, strict=True))
        if not control_variates:
            return jnp.stack([y, square])
        controls = jnp.stack([rest[0], rest[1] - readout.jacobian_norm])
        return jnp.stack([y, square]) - readout.correction(jnp.where(readout.jacobian_norm > 0, controls, 0))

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
    jax.config.update("jax_num_cpu_devices", samplers.CORES)
    run = RunDirectory.open(location)
    units, gradients, sampling, ended = (
        run_rhmc(run, float(seconds))
        if sampler == "rhmc"
        else run_peer(sampler, problem, run, float(seconds))
    )
    return figures(units, gradients, sampling, ended - float(started), run)


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
