"""Runs an estimate: tunes the chains, stores a plan of tasks, runs the tasks, and combines their results."""

import dataclasses
import math

from ububu_dist.base.memo import once
from ububu_dist.density.build import as_fitted
from ububu_dist.density.traced.target import to_jax
from ububu_dist.inference.opening import RECOGNISED, OpenRun, Request, explaining_failure, open_run
from ububu_dist.inference.planning import (
    check_memory,
    draw_plan,
    is_large,
    pilot_seconds,
    pool_size_for,
    too_small,
    tune,
)
from ububu_dist.job.options import Settings
from ububu_dist.report.progress import Progress
from ububu_dist.runtime.launch import would_use_gpu
from ububu_dist.runtime.pool import Workers
from ububu_dist.runtime.scheduler import Scheduler
from ububu_dist.store.checkpoints import Checkpoints
from ububu_dist.store.manifest import read_state
from ububu_dist.store.outcome import summarise
from ububu_dist.store.rerun import added_replicates
from ububu_dist.store.results import Results
from ububu_dist.store.sealed import DamagedError
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.ububu.multilevel.plan import check_extension, replicate_steps
from ububu_dist.ububu.multilevel.quantiles import without_quantiles
from ububu_dist.ububu.multilevel.result import Result
from ububu_dist.ububu.multilevel.sizing import PoolSize, Sizing
from ububu_dist.ububu.worker.pool import share_run

_MOST_PASSES = 3  # attempts to get an undamaged result for every task


def execute(request: Request) -> Result:
    """Start the requested run, or resume it if its directory already holds it. Returns the run's result."""
    with open_run(request) as run:
        result = Driver(run).run()
    return result if request.kept else dataclasses.replace(result, out=None)


def _seconds(settings: Settings, sizing: Sizing) -> float:
    """The sampling time of a run on one core, estimated from counts of operations."""
    return settings.replicates * replicate_steps(settings) * sizing.step_seconds


class Driver:
    """Starts or resumes an estimate: does the set-up unless it is stored, then runs the unfinished tasks."""

    def __init__(self, run: OpenRun) -> None:
        self._run, self._request, self._directory, self._pools = run, run.request, run.directory, run.pools
        self._target, self._voice = to_jax(run.density), run.request.voice

    def run(self) -> Result:
        with explaining_failure(self._run):
            with self._pools:
                self.set_up()
                if wanted := self._request.replicates or added_replicates(self._directory, self._request.job):
                    self._extend(wanted)
                self._directory.tidy()
                results = self._sample_until_complete()
            if self._pools.current is not None or read_state(self._directory.folder) is None:
                self._run.save_state()
            return summarise(self._directory, results)

    def set_up(self) -> None:
        """Run the pilot and store the plan, unless the directory already holds a pilot's results.

        If a file of the stored set-up is damaged, recompute that file.
        """
        directory = self._directory
        damaged = directory.damaged_setup() if directory.manifest.piloted else []
        if directory.manifest.piloted and not damaged:
            return
        if damaged and damaged == [directory.setup.plan]:
            self._run.check_claim()
            directory.repair_setup(directory.geometry_arrays(), directory.calibration)
            return
        for name in damaged:
            self._voice.warn(f"{name} is damaged, and so is its spare. Repeating the set-up to recompute it.")
        with self._run.resumably():
            self._tune_and_store(repair=bool(damaged))

    def _tune_and_store(self, repair: bool) -> None:
        directory, job = self._directory, self._directory.manifest.job
        check_memory(self._target, bool(self._request.where.cluster))
        lengthy = job.estimator.minutes is not None or is_large(self._target, job.estimator)
        # The driver can use every core, so for other pilots only a GPU could be faster.
        pilot = pilot_seconds(self._target) if would_use_gpu(self._request.job.resources) else 0
        pool = self._pools.for_work(math.inf if lengthy else pilot)
        tuned = tune(job, self._target, pool, self._voice)
        self._target, self._pools.has_model = tuned.model, True
        arrays = {**tuned.geometry.to_arrays(), RECOGNISED: tuned.recognised, **tuned.model.fitted}
        if repair:
            self._run.check_claim()
            directory.repair_setup(arrays, tuned.calibration)
            return
        pool = self._pools.for_work(_seconds(tuned.settings, tuned.sizing))
        pool_size = pool_size_for(
            self._target,
            tuned.geometry,
            tuned.settings,
            tuned.sizing,
            pool.device(),
            pool.expected(),
            tuned.skewed,
        )
        plan = draw_plan(job, tuned, pool_size, pool, self._voice)
        if job.estimator.minutes is not None and 2 * pool.size < pool_size.workers:
            self._voice.warn(
                f"minutes is counted on {pool_size.workers:,} workers, and only {pool.size:,} have started. "
                "Unless the rest join, the run takes that much longer."
            )
        if job.estimator.quantiles is None and not plan.settings.quantiles:
            self._voice.warn(without_quantiles(self._target.output_count))
        self._run.check_claim()
        directory.store_setup(
            self._target.layout, arrays, tuned.calibration, plan, pool_size, in_blocks=self._target.in_blocks
        )

    def _extend(self, replicates: int) -> None:
        """Extend the plan to `replicates` in all. The new tasks are sized for the current pool of workers."""
        settings = self._directory.plan.settings
        if replicates != settings.replicates:
            check_extension(settings, replicates)  # before any worker starts
            added = settings.changed(replicates=replicates - settings.replicates)
            self._directory.extend(
                replicates,
                self._pool_size(self._pools.for_work(_seconds(added, self._directory.plan.sizing))),
            )

    @once
    def _geometry(self) -> Geometry:
        """The change of variables. A new run also reads it from the store, so a resumed run cannot differ."""
        arrays = self._directory.geometry_arrays()
        if not self._target.fitted:
            self._target = to_jax(as_fitted(self._target, arrays))
        return Geometry.from_arrays(arrays, self._target)

    def _pool_size(self, pool: Workers) -> PoolSize:
        plan, geometry = self._directory.plan, self._geometry()
        skewed = bool(self._directory.calibration.readout.skews)
        return pool_size_for(
            self._target, geometry, plan.settings, plan.sizing, pool.device(), pool.expected(), skewed
        )

    def _sample_until_complete(self) -> Results:
        """Run tasks until every task has an undamaged result in the store.

        The store is read again after sampling, so a file that was damaged during the run is also found.
        """
        for passes in range(_MOST_PASSES + 1):
            results = self._directory.results()
            for name in results.damaged:
                self._voice.warn(f"{name} is damaged. It goes to damaged/, and its tasks are recomputed.")
            results.tidy()
            if len(results.done) == len(self._directory.plan.tasks):
                return results
            if passes < _MOST_PASSES:
                self._sample(results)
        raise DamagedError("Results keep being damaged or lost once written. Check the disk.")

    def _sample(self, results: Results) -> None:
        directory, geometry, plan = self._directory, self._geometry(), self._directory.plan
        seconds = _seconds(plan.settings, plan.sizing) * (1 - len(results.done) / len(plan.tasks))
        readout = directory.calibration.readout
        with self._voice.stage("Starting the workers"):
            pool = self._pools.holding(self._target, seconds)
            share_run(pool, geometry, readout)
            pool_size = self._pool_size(pool)
        if advice := too_small(directory.plan, pool_size):
            self._voice.warn(advice)
        self._run.save_state()
        with Progress(self._voice, directory.plan, readout, directory.setup.layout, results) as progress:
            self._run.logbook.mark_sent()
            scheduler = Scheduler(directory.plan, results, Checkpoints(directory.folder), self._on_store)
            scheduler.run(pool, progress, self._run.interrupts, pool_size)

    def _on_store(self) -> None:
        self._run.logbook.mark_stored()
        self._run.check_claim()
        self._run.save_state()
