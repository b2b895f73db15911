"""A run from end to end: model, geometry, pilot, plan, sampling, reduction."""

import dataclasses
import math
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ububu_dist import __version__
from ububu_dist.errors import InputError, ModelCodeError, NumericalError, UbubuError
from ububu_dist.inference.planning import (
    check_memory,
    draw_plan,
    is_large,
    pool_size_for,
    resources_for,
    too_small,
    tune,
)
from ububu_dist.job.file import job_from_options, load_job
from ububu_dist.job.identity import Identity, changed_model, identify
from ububu_dist.job.options import Job, Settings
from ububu_dist.report.progress import Progress
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.cache import borrowing_cache
from ububu_dist.runtime.launch import Where, open_pool
from ububu_dist.runtime.pool import Workers
from ububu_dist.runtime.scheduler import Scheduler
from ububu_dist.runtime.signals import Interrupts
from ububu_dist.store.checkpoints import Checkpoints
from ububu_dist.store.claim import claim
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.folder import Folder, StorageError
from ububu_dist.store.hints import resume_hint
from ububu_dist.store.logbook import Logbook
from ububu_dist.store.manifest import Manifest, State, read_manifest, read_state, write_state
from ububu_dist.store.outcome import Location, summarise
from ububu_dist.store.rerun import added_replicates, require_same
from ububu_dist.store.results import Results
from ububu_dist.store.sealed import DamagedError
from ububu_dist.ububu.multilevel.plan import check_extension, replicate_steps
from ububu_dist.ububu.multilevel.quantiles import without_quantiles
from ububu_dist.ububu.multilevel.result import Result
from ububu_dist.ububu.multilevel.sizing import PoolSize, Sizing
from ububu_dist.ububu.worker.pool import share_run

if TYPE_CHECKING:
    from ububu_dist.density.model import Model
    from ububu_dist.density.traced.target import Target
    from ububu_dist.transforms.geometry import Geometry

_MOST_PASSES = 3
_RECOGNISED = "recognised"  # among the geometry's arrays
_SAME = 1e-6  # at draws, where a solver or an ill-conditioned model magnifies another machine's rounding


class Request(NamedTuple):
    job: Job
    model: "Model | None"  # None to build the job's own
    out: Folder
    where: Where
    voice: Voice
    replicates: int | None = None  # extend the run to this many
    kept: bool = True  # False if `out` is about to be deleted, so that no hint should name it


@contextmanager
def requesting(
    job: Job, model: "Model | None", out: Location | None, where: Where, voice: Voice
) -> Iterator[Request]:
    """A request for `out` or, without one, for a directory that lasts as long as this context."""
    with tempfile.TemporaryDirectory(prefix="ububu-") if out is None else nullcontext(out) as place:
        yield Request(job, model, Folder(place), where, voice, kept=out is not None)


def job_and_model(
    given: "Location | Model", overrides: Sequence[str], **options: Any
) -> tuple[Job, "Model | None"]:
    """For the calls that take either a job file or a model."""
    from ububu_dist.density.model import HOW_TO_WRAP, Model

    if isinstance(given, Model) and not overrides:
        return job_from_options(**options), given
    if isinstance(given, str | os.PathLike):
        return load_job(given, overrides, **options), None
    raise InputError(f"Give a job file's path, or a ub.Model without overrides. {HOW_TO_WRAP}")


class Prepared(NamedTuple):
    directory: RunDirectory
    target: "Target"
    pool: Workers


def build_target(job: Job, model: "Model | None", voice: Voice | None) -> "Target":
    """The checked model. Bad input ends here, before Ray starts. `voice`, if any, gives the notes."""
    from ububu_dist.density.traced.target import Target

    if model is None:
        if job.model is None:
            raise InputError("There is no model. Pass a ub.Model, or use ub.run with a job file.")
        from ububu_dist.frontends.catalog import build_model

        model = build_model(job.model)
    if voice is not None:
        for note in model.notes:
            voice.warn(note)
    target = Target(model, job.start)
    target.check(job.estimator)
    return target


def execute(request: Request) -> Result:
    """Start the run, or go on with it."""
    with _driving(request) as driver:
        result = driver.run()
    return result if request.kept else dataclasses.replace(result, out=None)


@contextmanager
def prepared(request: Request, check: Callable[["Target"], None]) -> Iterator[Prepared]:
    """The run as far as its set-up. `check` may refuse the model before any work is done."""
    with _driving(request, check) as driver, driver.prepared() as found:
        yield found


@contextmanager
def _driving(request: Request, check: Callable[["Target"], None] = lambda _: None) -> Iterator["_Driver"]:
    began = time.monotonic()
    request.where.check()
    job_from_options(replicates=request.replicates)
    with Interrupts() as interrupts, borrowing_cache():
        target = _as_stored(request, build_target(request.job, request.model, request.voice))
        check(target)
        identity = identify(request.job, dict(target.model.hashes), target.fingerprint())
        with claim(request.out, request.voice.warn) as check_claim:
            directory = _enter(request, identity, target)
            yield _Driver(request, directory, target, interrupts, check_claim, began)


def _as_stored(request: Request, target: "Target") -> "Target":
    """A run that an earlier release began goes on in that release's coordinates."""
    if target.workflow.earlier is None or (stored := read_manifest(request.out)) is None or not stored.setup:
        return target
    earlier = build_target(request.job, target.workflow.earlier, None)
    return target if changed_model(stored.identity.fingerprint, earlier.fingerprint()) else earlier


def _require_recognised(directory: RunDirectory, target: "Target") -> None:
    from ububu_dist.density.fingerprint import at_draws

    if directory.damaged_setup() or (stored := directory.geometry_arrays().get(_RECOGNISED)) is None:
        return
    found = at_draws(target.host, stored[:, : target.dimension])[: len(stored)]
    if not np.allclose(found, stored[: len(found)], _SAME, _SAME, equal_nan=True):
        raise InputError(
            f"{directory.folder.location} holds a different job: the model's density or observables have "
            "changed within its posterior. Restore the original, or choose a new directory."
        )


def _enter(request: Request, identity: Identity, target: "Target") -> RunDirectory:
    stored, notes = read_manifest(request.out), tuple(target.model.notes)
    if stored is None or stored.setup is None:
        # Until a plan is stored there is nothing to lose, so a corrected job may take the directory.
        manifest = Manifest(version=__version__, job=request.job, identity=identity, notes=notes)
        directory = RunDirectory.begin(request.out, manifest)
        write_state(request.out, State())
        return directory
    directory = RunDirectory(request.out, stored)
    for name in directory.restore():
        request.voice.warn(f"{name} was damaged, edited or missing. It is restored from its spare.")
    require_same(directory, request.job, identity)
    _require_recognised(directory, target)
    if request.job.model not in (None, stored.job.model):
        directory.update(job=stored.job.model_copy(update={"model": request.job.model}))  # its files moved
    return directory


def _seconds(settings: Settings, sizing: Sizing) -> float:
    """Of a run on one core, as counted."""
    return settings.replicates * replicate_steps(settings) * sizing.step_seconds


class _Driver:
    """One session of a run, by the holder of its claim."""

    def __init__(
        self,
        request: Request,
        directory: RunDirectory,
        target: "Target",
        interrupts: Interrupts,
        check_claim: Callable[[], None],
        began: float,
    ) -> None:
        self._request, self._directory, self._target = request, directory, target
        self._interrupts, self._check_claim, self._voice = interrupts, check_claim, request.voice
        self._stack = ExitStack()
        self._stack.callback(self._voice.show, "")
        self._resources = resources_for(target, request.job.resources, self._voice)
        self._workers: Workers | None = None
        self._here = False  # whether those workers are this process
        self._shared_target = False
        self._logbook = Logbook(directory.folder, began)

    def run(self) -> Result:
        with self._explaining_failure():
            with self._stack:
                self._set_up()
                if wanted := self._request.replicates or added_replicates(self._directory, self._request.job):
                    self._extend(wanted)
                self._directory.tidy()
                results = self._sample_until_complete()
            if self._workers is not None or read_state(self._directory.folder) is None:
                self._save_state()
            return summarise(self._directory, results)

    @contextmanager
    def prepared(self) -> Iterator[Prepared]:
        with self._stack:
            with self._explaining_failure(resumable=False):
                self._set_up()
                if self._workers is not None:
                    self._save_state()
            plan = self._directory.plan
            yield Prepared(self._directory, self._target, self._pool(_seconds(plan.settings, plan.sizing)))

    def _pool(self, seconds: float) -> Workers:
        """For this much work on one core. Opened on first need, so that a finished run starts nothing."""
        here = self._request.where.stays_here(self._resources, seconds)
        if self._workers is None or (self._here and not here):
            opening = open_pool(
                Where(inline=True) if here else self._request.where, self._resources, self._voice.warn
            )
            self._workers, self._here, self._shared_target = self._stack.enter_context(opening), here, False
        return self._workers

    def _set_up(self) -> None:
        directory, job = self._directory, self._directory.manifest.job
        damaged = directory.damaged_setup() if directory.manifest.setup else []
        if directory.manifest.setup and not damaged:
            return
        if damaged and damaged == [directory.setup.plan]:
            self._check_claim()
            directory.repair_setup(directory.geometry_arrays(), directory.calibration)
            return
        for name in damaged:
            self._voice.warn(f"{name} is damaged, and so is its spare. Repeating the set-up to recompute it.")
        check_memory(self._target, bool(self._request.where.cluster))
        lengthy = job.estimator.minutes is not None or is_large(self._target, job.estimator)
        pool = self._pool(math.inf if lengthy else 0)
        tuned = tune(job, self._target, pool, self._voice)
        self._shared_target = True
        arrays = tuned.geometry.to_arrays() | {_RECOGNISED: tuned.recognised}
        if damaged:
            self._check_claim()
            directory.repair_setup(arrays, tuned.calibration)
            return
        pool = self._pool(_seconds(tuned.settings, tuned.sizing))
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
            self._voice.warn(without_quantiles(self._target.outputs))
        self._check_claim()
        directory.store_setup(self._target.layout, arrays, tuned.calibration, plan, pool_size)

    def _extend(self, replicates: int) -> None:
        """The new tasks are cut for this pool, whichever the run began on."""
        settings = self._directory.plan.settings
        if replicates != settings.replicates:
            check_extension(settings, replicates)  # before any worker starts
            added = settings.changed(replicates=replicates - settings.replicates)
            self._directory.extend(
                replicates, self._pool_size(self._pool(_seconds(added, self._directory.plan.sizing)))
            )

    @cached_property
    def _geometry(self) -> "Geometry":
        """Even a new run takes its geometry from the store, so that a resumed one cannot differ from it."""
        from ububu_dist.transforms.geometry import Geometry

        return Geometry.from_arrays(self._directory.geometry_arrays(), self._target)

    def _pool_size(self, pool: Workers) -> PoolSize:
        plan = self._directory.plan
        skewed = bool(self._directory.calibration.readout.skews)
        return pool_size_for(
            self._target, self._geometry, plan.settings, plan.sizing, pool.device(), pool.expected(), skewed
        )

    def _sample_until_complete(self) -> Results:
        """Each pass ends by reading the store afresh, so damage during the run is caught too."""
        for _ in range(_MOST_PASSES):
            results = self._directory.results()
            for name in results.damaged:
                self._voice.warn(f"{name} is damaged. It goes to damaged/, and its tasks are recomputed.")
            results.tidy()
            if len(results.done) == len(self._directory.plan.tasks):
                return results
            self._sample(results)
        raise DamagedError("Results keep being damaged or lost once written. Check the disk.")

    def _sample(self, results: Results) -> None:
        directory, geometry, plan = self._directory, self._geometry, self._directory.plan
        pool = self._pool(_seconds(plan.settings, plan.sizing) * (1 - len(results.done) / len(plan.tasks)))
        readout = directory.calibration.readout
        with self._voice.stage("Starting the workers"):
            if not self._shared_target:
                pool.share("target", self._target)
                self._shared_target = True
            share_run(pool, geometry, readout)
            pool_size = self._pool_size(pool)
        if advice := too_small(directory.plan, pool_size):
            self._voice.warn(advice)
        self._save_state()
        with Progress(self._voice, directory.plan, readout, directory.setup.layout, results) as progress:
            self._logbook.mark_sent()
            scheduler = Scheduler(directory.plan, results, Checkpoints(directory.folder), self._on_store)
            scheduler.run(pool, progress, self._interrupts, pool_size)

    def _on_store(self) -> None:
        self._logbook.mark_stored()
        self._check_claim()
        self._save_state()

    def _save_state(self, failure: str | None = None) -> None:
        self._logbook.save(self._workers.notices if self._workers else (), failure)

    @contextmanager
    def _explaining_failure(self, resumable: bool = True) -> Iterator[None]:
        """`resumable` is false for work other than the estimate, which `resume` would not go on with."""
        hint = resume_hint(self._directory) if self._request.kept and resumable else None
        try:
            with self._interrupts.prevailing():
                yield
        except KeyboardInterrupt as interrupt:
            with suppress(StorageError):
                self._save_state()
            stopped = "Stopped, with finished work stored."
            if self._directory.manifest.setup is None:
                stopped = "Stopped during the set-up, which stores nothing until it ends."
            if self._request.kept:
                self._voice.warn(f"{stopped} Go on with: {hint or 'the same command'}")
            if hint:
                interrupt.add_note(f"Go on with: {hint}")  # a script's traceback buries the line above
            raise
        except UbubuError as error:
            in_setup = self._directory.manifest.setup is None
            if isinstance(error, NumericalError | ModelCodeError) or (in_setup and error.exit_code == 2):
                with suppress(StorageError):
                    self._save_state(str(error))
            elif hint and error.exit_code == 1:
                error.add_note(f"{'' if in_setup else 'Stored results are safe. '}Then go on with: {hint}")
            raise
