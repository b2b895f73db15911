"""What a level-0 step costs beside its own matrix products, or beside a plain JAX loop. One core, float32.

python -m benchmarks.kernel digits gaussian mnist --data DIR
"""

import argparse
import os
import time
from collections.abc import Callable
from pathlib import Path

os.environ["NPROC"] = "1"

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ububu_dist.catalog import build_model
from ububu_dist.geometry.geometry import Geometry
from ububu_dist.job.file import load_job
from ububu_dist.job.options import Settings
from ububu_dist.job.specs import ModelSpec, RegressionSpec
from ububu_dist.kernels.flows import flow
from ububu_dist.kernels.schedule import Schedule
from ububu_dist.kinds.gaussian import gaussian_model
from ububu_dist.models.placement import to_device
from ububu_dist.models.target import Target
from ububu_dist.multilevel.records import Readout
from ububu_dist.sampling.batch import Batch
from ububu_dist.sampling.cost import step_cost
from ububu_dist.sampling.engine import Engine
from ububu_dist.sampling.shapes import sizing
from ububu_dist.streams import Stream, chain_keys
from ububu_dist.whitening.basic import Dense, Diagonal, Whitening
from ububu_dist.whitening.triangular import in_panels

REPEATS = 15


def best_seconds(*calls: Callable[[], object]) -> np.ndarray:
    """The least CPU time of each call, taken in turn so that all see the same machine."""
    times = np.zeros((REPEATS + 1, len(calls)))
    for repeat, place in np.ndindex(times.shape):
        began = time.process_time()
        jax.block_until_ready(calls[place]())
        times[repeat, place] = time.process_time() - began
    return times[1:].min(axis=0)


def level_zero(
    target: Target, geometry: Geometry, steps: int, control_variates: bool
) -> tuple[Callable[[], None], int]:
    """A call that runs one batch through the whole path that tasks take, and the batch's width."""
    engine = Engine()
    engine.receive("target", target)
    engine.receive("geometry", geometry)
    engine.receive("readout", Readout.plain(np.zeros(target.outputs)))
    sized = sizing(step_cost(target, geometry), "float32")
    lengths = {"chains": 1, "replicates": 2, "samples": steps, "burn_in": 0, "burn_in_per_level": 1}
    settings = Settings(
        gradients="exact",
        step_size=0.1,
        friction=1.0,
        level_fraction=1.0,
        level_decay=4.0,
        richardson=0.25,
        precondition=geometry.kind,
        control_variates=control_variates,
        dtype="float32",
        **lengths,
    )
    schedule = Schedule(settings, 0, 1)
    keys = chain_keys(0, Stream.CHAINS, 0, 0, np.arange(sized.batch))
    return lambda: Batch(engine, schedule, sized, keys).run_to(schedule.end), sized.batch


def regression(name: str, spec: ModelSpec, steps: int) -> None:
    target = Target(build_model(spec))
    dimension = target.dimension
    # The time does not depend on the whitening's values, so a small random one saves finding the mode.
    matrix = np.triu(np.random.default_rng(0).standard_normal((dimension, dimension), np.float32)) * 1e-4
    geometry = Geometry("dense", np.zeros(dimension), Dense(matrix))
    step, width = level_zero(target, geometry, steps, control_variates=True)

    # The step's own products: the same panels, and one class fewer than the model has.
    @jax.jit
    def products(z: Array, whitening: Whitening, design: Array) -> Array:
        def one(z: Array) -> Array:
            beta = whitening.apply(z).reshape(-1, design.shape[1])
            gradient = jnp.concatenate([(beta[:-1] @ design.T) @ design, beta[-1:]])
            return z + 1e-9 * whitening.apply(whitening.transpose(gradient.ravel()))

        return lax.fori_loop(0, steps, lambda _, z: jax.vmap(one)(z), z)

    host = (np.ones((width, dimension)), in_panels(geometry.whitening), target.arrays[0])
    operands = to_device(host, np.float32)
    ours, alone = best_seconds(step, lambda: products(*operands)) / (steps * width) * 1e6
    print(
        f"{name}: a step takes {ours:,.0f} µs and its five products {alone:,.0f} µs: {ours / alone:.2f} times"
    )


def gaussian(dimension: int = 10_000, steps: int = 500) -> None:
    target = Target(gaussian_model(dimension, 4.0))
    geometry = Geometry("none", np.zeros(dimension), Diagonal(np.ones(dimension)))
    with_variates, width = level_zero(target, geometry, steps, control_variates=True)
    without, _ = level_zero(target, geometry, steps, control_variates=False)
    half = flow(0.05, 1.0)

    @jax.jit
    def plain(x: Array, precision: Array) -> tuple[Array, ...]:
        def drift(x: Array, v: Array, p: Array, q: Array) -> tuple[Array, Array]:
            moved = x + half.gain * v + half.shared_noise * p + half.own_noise * q
            return moved, half.decay * v + half.velocity_noise * p

        def one(state: tuple[Array, ...], key: Array) -> tuple[tuple[Array, ...], None]:
            x, v, first, second = state
            noise = jax.random.normal(key, (4, *x.shape))
            x, v = drift(x, v, noise[0], noise[1])
            x, v = drift(x, v - 0.1 * precision * x, noise[2], noise[3])
            return (x, v, first + x, second + x * x), None

        return lax.scan(one, (x, x, x, x), jax.random.split(jax.random.key(0), steps))[0]

    operands = jnp.zeros((width, dimension)), jnp.linspace(1, 4, dimension)
    on, off, loop = best_seconds(with_variates, without, lambda: plain(*operands)) / (steps * width) * 1e6
    print(
        f"gaussian: a plain step takes {loop:.0f} µs; ours {on:.0f} µs with control variates "
        f"({loop / on:.1f} times faster) and {off:.0f} µs without ({loop / off:.1f} times)"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="+", choices=["digits", "gaussian", "mnist"])
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder that holds mnist/")
    arguments = parser.parse_args()
    if "digits" in arguments.problems:
        regression("digits", load_job(Path(__file__).parents[1] / "jobs" / "digits.toml").model, steps=200)
    if "gaussian" in arguments.problems:
        gaussian()
    if "mnist" in arguments.problems:
        images, labels = (
            str(arguments.data / "mnist" / f"train-{name}-ubyte.gz")
            for name in ("images-idx3", "labels-idx1")
        )
        regression(
            "mnist",
            RegressionSpec(kind="multinomial", data=images, labels=labels, feature_scale=1 / 255),
            steps=4,
        )


if __name__ == "__main__":
    main()
