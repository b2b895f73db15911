"""Makes the plan of a run: explores the posterior, runs the pilot, sizes the run and splits it into tasks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import psutil

from ububu_dist.base.devices import Device, shaped_for
from ububu_dist.density.build import as_fitted
from ububu_dist.density.interface import LogDensity
from ububu_dist.errors import InputError, NumericalError, UbubuError
from ububu_dist.inference.earlier import EarlierMap
from ububu_dist.inference.policy import FOR_DRAWS, FOR_MAPS, Explored, choose_run, explore, explore_for_approx
from ububu_dist.job.options import AUTO_DENSE_DIMENSION, Estimator, Job, Resources, Settings
from ububu_dist.report.provisional import provisional
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.costs import GPU_COMPILE_SECONDS, Kind, Modelled, time_on_many
from ububu_dist.runtime.ordering import schedule
from ububu_dist.runtime.pool import Workers
from ububu_dist.transforms.maps import WARMUP_GRADIENTS, skips_warm_up
from ububu_dist.transforms.refusals import broke_down
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.sizing import PoolSize, Sizing
from ububu_dist.ububu.worker.pool import share_run

if TYPE_CHECKING:
    from ububu_dist.density.traced.target import Target
    from ububu_dist.transforms.geometry import Geometry
    from ububu_dist.ububu.pilot.duration import Pace
    from ububu_dist.ububu.pilot.outcome import Tuned
    from ububu_dist.ububu.worker.engine import Engine

# A model is large if exploring its posterior takes one core longer than this. A smaller model would be
# finished before a GPU worker had started.
_LARGE_SECONDS = 30.0
_STRUCTURED_GRADIENTS = 200  # the rough cost of the mode search, for a model with its own whitening
# The least memory that the set-up needs, measured on a Gaussian. The key is True if the pilot does not run on
# this machine.
_BYTES_PER_PARAMETER = {False: 5500, True: 1800}
_TIMED_WORKERS = 8  # enough to show how workers on one machine slow each other
# Each timing of the workers lasts for this share of `minutes`, but for at most this many seconds.
_TIMING_SHARE, _TIMING_SECONDS = 1 / 40, 3.0
_TIMED_BATCHES = 1 << 14  # more batches than a worker can finish during one timing
_TIMED_LEVEL = 6  # at this level a single chain runs alone, and is not padded to a full batch
_LAPTOP_CORES = 16  # with at most this many CPU workers, we do not warn that some are idle
_CPU_START_SECONDS = 3.0  # the rough time for a core to compile its kernels
_TOO_SMALL = (
    "This job is too small for {workers:,} {kind}: most of the time goes on starting up or waiting. "
    "Set estimator.minutes to size the run to the workers."
)


def resources_for(target: LogDensity, resources: Resources, voice: Voice) -> Resources:
    """The resources for `target`. Native code, such as a Stan program, gets no GPU."""
    if not target.native:
        return resources
    if resources.gpus_per_worker:
        voice.warn("This model runs on cores alone, so its workers take no GPU.")
    return resources.model_copy(update={"gpus_per_worker": 0})


def check_memory(target: LogDensity, without_pilot: bool) -> None:
    """Raise InputError if the set-up would not fit in this machine's memory.

    `without_pilot` says that the pilot runs on a cluster or not at all, so that less memory is needed here.
    """
    needed, total = target.dimension * _BYTES_PER_PARAMETER[without_pilot], psutil.virtual_memory().total
    if needed > total:
        raise InputError(
            f"The set-up of {target.dimension:,} parameters needs about {needed / 1e9:,.0f} GB, and this "
            f"machine has {total / 1e9:,.0f} GB. Use a machine with more memory, or a smaller model."
        )


@contextmanager
def arithmetic_explained() -> Iterator[None]:
    """Turn a NaN or a singular matrix in the set-up into an error that says what to do."""
    try:
        yield
    except (ArithmeticError, ValueError) as error:
        if isinstance(error, UbubuError):
            raise
        raise broke_down(error) from error


def find_posterior(
    job: Job,
    density: LogDensity,
    pool: Workers | None,
    voice: Voice,
    for_draws: bool = False,
    tolerance: float = FOR_MAPS,
    earlier: EarlierMap | None = None,
) -> Explored:
    """Run `explore`: on a worker's GPU if there is one and the model is large, and otherwise on the driver.

    If `pool` is given, the model is also sent to its workers. A model with many rows is explored through a
    surrogate, and the result then holds that surrogate in its place. Any other model starts from `earlier`,
    or else from the job's `setup_from`, if there is either.
    """
    earlier = earlier or EarlierMap.stored_in(job.setup_from)
    geometry = earlier.geometry(density) if earlier else None
    if density.in_blocks:
        from ububu_dist.inference.surrogates import through_surrogate

        if explored := through_surrogate(job, density, pool, voice, tolerance, for_draws):
            return explored
    # A CPU worker has one thread, while the driver can use every core. So only a GPU worker would be faster.
    remote = pool is not None and is_large(density, job.estimator) and pool.device().is_gpu
    exploring = partial(
        explore, estimator=job.estimator, seed=job.seed, for_draws=for_draws, earlier=geometry
    )
    show = provisional(voice, density.layout, density.outputs)

    def run(work: Callable[[LogDensity], Any]) -> Any:
        if pool and remote:
            ((found, spent),) = pool.map([partial(_on_worker, work)])
            density.usage.gradients += spent
            if found is not None:
                return found
        return work(density)

    with voice.stage("Finding the posterior"):
        if pool and remote:
            pool.share("target", density)
            findings = run(exploring)
            if show and findings.fit.z is not None:
                show(findings.fit.x)
        else:
            with pool.sharing("target", density) if pool else nullcontext():
                findings = exploring(density, show=show)
    for note in findings.notes:
        voice.warn(note)
    if findings.warp is not None:
        density = as_fitted(density, findings.warp.to_arrays())
        if pool:
            pool.share("fitted", density.fitted)
    return Explored(density, findings, job.estimator, job.seed, run, voice.stage)


def tune(
    job: Job, target: "Target", pool: Workers, voice: Voice, earlier: EarlierMap | None = None
) -> "Tuned":
    """Explore the posterior, then run the pilot. Raises NumericalError if either fails on this density."""
    with arithmetic_explained():
        if approximate := explore_for_approx(target, job.estimator, job.seed, voice.stage):
            pool.share("target", target)
            with voice.stage("Tuning the coupled chains"), suppress(NumericalError):
                return choose_run(approximate, pool)
        for tolerance in (FOR_MAPS, FOR_DRAWS):
            explored = find_posterior(job, target, pool, voice, tolerance=tolerance, earlier=earlier)
            with voice.stage("Tuning the coupled chains"):
                tuned = choose_run(explored, pool)
            # Metropolised chains would follow a surrogate itself, which must then be a closer one.
            if not tuned.settings.metropolised or tuned.model.error <= FOR_DRAWS:
                break
        return tuned


def is_large(target: LogDensity, estimator: Estimator) -> bool:
    """Whether exploring the posterior would take one core over `_LARGE_SECONDS`.

    False if the model's cost cannot be counted from its operations, as with a solver or a Stan program; or if
    a surrogate will stand in for it.
    """
    if target.opaque or target.in_blocks:
        return False
    if not skips_warm_up(target, estimator):
        return pilot_seconds(target) > _LARGE_SECONDS
    structured = target.model.whitening is not None
    gradients = _STRUCTURED_GRADIENTS if structured else 2 * min(target.dimension, AUTO_DENSE_DIMENSION)
    return gradients * target.counted_call_seconds() > _LARGE_SECONDS


def pilot_seconds(target: LogDensity) -> float:
    """The rough time of a warm-up or a pilot on one core. 0 if it cannot be counted, or uses a surrogate."""
    return 0.0 if target.opaque or target.in_blocks else WARMUP_GRADIENTS * target.row_seconds()


def _on_worker(work: Callable[[LogDensity], Any], engine: "Engine") -> tuple[Any, float]:
    """Apply `work` to the worker's model.

    Returns:
        The result, or None if the GPU ran out of memory; and the number of gradient evaluations used.
    """
    from ububu_dist.ububu.worker.engine import exhausted_memory

    model, found = engine.model, None
    before = model.usage.gradients
    model.release()
    try:
        with shaped_for(engine.device):
            found = work(engine.model)
    except Exception as error:
        if not exhausted_memory(error):
            raise
    finally:
        model.release()
    spent, model.usage.gradients = model.usage.gradients - before, before
    return found, spent


def pool_size_for(
    target: "Target",
    geometry: "Geometry",
    settings: Settings,
    sizing: Sizing,
    device: Device,
    workers: int,
    skewed: bool = False,
) -> PoolSize:
    """The number of workers, with the batch size and the step time of each one on `device`.

    `sizing` is the plan's sizing for one CPU core. For a GPU it is replaced by one from the GPU's cost model.
    `skewed` says that the run has cubic control variates.
    """
    from ububu_dist.ububu.worker.gpu_cost import gpu_cost
    from ububu_dist.ububu.worker.shapes import gpu_sizing

    if device.is_gpu:
        sizing = gpu_sizing(gpu_cost(target, geometry, settings, device, skewed), settings.dtype, device)
    return PoolSize(workers, sizing)


def modelled_costs(target: "Target", tuned: "Tuned", settings: Settings, device: Device) -> Modelled:
    """The time and memory of the run's tasks on the GPU `device`, predicted without running them."""
    from ububu_dist.ububu.worker.gpu_cost import gpu_cost
    from ububu_dist.ububu.worker.shapes import gpu_bytes, gpu_sizing
    from ububu_dist.ububu.worker.tasks import has_closed_form

    cost = gpu_cost(target, tuned.geometry, settings, device, tuned.skewed)
    sizing = gpu_sizing(cost, settings.dtype, device)
    peak = gpu_bytes(cost, settings.dtype, sizing.batch)
    return Modelled(settings, sizing, peak, has_closed_form(settings, tuned.geometry.view(target)))


def draw_plan(
    job: Job, tuned: "Tuned", pool_size: PoolSize, workers: Workers | Modelled, voice: Voice
) -> Plan:
    """Draw the random levels of the tails, and split the run into tasks.

    If the job sets `minutes`, the run is first sized to last that long. The speed then comes from timing
    `workers`, or from predicted costs if `workers` is a `Modelled`.
    """
    from ububu_dist.ububu.pilot.duration import explain_miss, fit_minutes

    settings = tuned.settings
    if job.estimator.minutes is not None:
        pace = _pace(job.estimator.minutes, job.seed, tuned, pool_size, workers, voice)
        settings = fit_minutes(settings, job.estimator, tuned.steepest_level_decay, pace, pool_size.workers)
        if miss := explain_miss(settings, pace, pool_size.workers):
            voice.warn(miss)
    return Plan.draw(settings, job.seed, tuned.sizing, pool_size)


def _pace(
    minutes: float, seed: int, tuned: "Tuned", pool_size: PoolSize, workers: Workers | Modelled, voice: Voice
) -> "Pace":
    """The seconds for one chain's step: at level 0, in a coupled pair of levels, and in a deep tail."""
    from ububu_dist.ububu.pilot.duration import Pace

    settings = tuned.settings
    # With `keep_draws`, time only one batch, because a task holds its draws in memory until it ends.
    full = pool_size.sizing.batch * (1 if settings.keep_draws else _TIMED_BATCHES)
    kinds = Kind(0, 1, full), Kind(0, 2, full), Kind(_TIMED_LEVEL, 2, 1)
    kinds = (kinds[0],) * 3 if settings.metropolised else kinds
    if isinstance(workers, Modelled):
        seconds = [workers.seconds(kind) for kind in kinds]
    else:
        with voice.stage("Timing the workers"):
            share_run(workers, tuned.geometry, tuned.calibration.readout)
            plan, timed = Plan.draw(settings, seed, tuned.sizing), min(pool_size.workers, _TIMED_WORKERS)
            each = min(60 * minutes * _TIMING_SHARE, _TIMING_SECONDS)
            seconds = [time_on_many(plan, kind, workers, timed, each) for kind in kinds]
    steps = [kind.chains * settings.steps(kind.level, kind.rungs) for kind in kinds]
    level_zero, coupled, alone = (taken / count for taken, count in zip(seconds, steps, strict=True))
    # Compilation is counted only for a GPU. A core needs a second or two, mostly spent during the timing.
    return Pace(level_zero, coupled, alone, GPU_COMPILE_SECONDS if pool_size.sizing.floor_seconds else 0)


def too_small(plan: Plan, pool_size: PoolSize) -> str | None:
    """A warning if the plan has too little work to keep the workers busy, and otherwise None."""
    workers, sizing = pool_size
    if plan.settings.minutes is not None or not (sizing.floor_seconds or workers > _LAPTOP_CORES):
        return None
    bundles = schedule(plan, pool_size)
    each = sum(bundle.seconds for bundle in bundles) / workers
    if len(bundles) >= workers and each >= (
        GPU_COMPILE_SECONDS if sizing.floor_seconds else _CPU_START_SECONDS
    ):
        return None
    kind = "GPU worker" if sizing.floor_seconds else "worker"
    return _TOO_SMALL.format(workers=workers, kind=kind + "s" * (workers > 1))
