"""Opening a run: building its model, claiming its directory, and checking that the two belong together."""

import os
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple

from ububu_dist import __version__
from ububu_dist.density.build import checked_density
from ububu_dist.density.fingerprint import fingerprint, recognises
from ububu_dist.density.interface import LogDensity
from ububu_dist.density.model import HOW_TO_WRAP, Model
from ububu_dist.density.native import is_native
from ububu_dist.errors import InputError, ModelCodeError, NumericalError, UbubuError
from ububu_dist.frontends.catalog import build_model
from ububu_dist.inference.planning import resources_for
from ububu_dist.job.file import job_from_options, load_job
from ububu_dist.job.identity import changed_model, identify
from ububu_dist.job.options import Job
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.cache import borrowing_cache
from ububu_dist.runtime.launch import Pools, Where
from ububu_dist.runtime.signals import Interrupts
from ububu_dist.store.claim import claim
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.folder import Folder, StorageError
from ububu_dist.store.hints import resume_hint
from ububu_dist.store.journals import keeping_journal
from ububu_dist.store.logbook import Logbook
from ububu_dist.store.manifest import Manifest, State, read_manifest, write_state
from ububu_dist.store.outcome import Location
from ububu_dist.store.rerun import require_same

RECOGNISED = "recognised"  # among the geometry's arrays: the model's values at some draws


class Request(NamedTuple):
    job: Job
    model: Model | None  # None to build the job's own
    out: Folder
    where: Where
    voice: Voice
    replicates: int | None = None  # extend the run to this many
    kept: bool = True  # False if `out` is about to be deleted, so that no hint should name it


@contextmanager
def requesting(
    job: Job, model: Model | None, out: Location | None, where: Where, voice: Voice
) -> Iterator[Request]:
    """A request for `out` or, without one, for a directory that lasts as long as this context."""
    with tempfile.TemporaryDirectory(prefix="ububu-") if out is None else nullcontext(out) as place:
        yield Request(job, model, Folder(place), where, voice, kept=out is not None)


def job_and_model(
    given: Location | Model, overrides: Sequence[str], **options: Any
) -> tuple[Job, Model | None]:
    """For the calls that take either a job file or a model."""
    if isinstance(given, Model) and not overrides:
        return job_from_options(**options), given
    if isinstance(given, str | os.PathLike):
        return load_job(given, overrides, **options), None
    raise InputError(f"Give a job file's path, or a ub.Model without overrides. {HOW_TO_WRAP}")


class OpenRun(NamedTuple):
    """A run whose directory this process has claimed."""

    request: Request
    directory: RunDirectory
    density: LogDensity
    pools: Pools
    logbook: Logbook
    interrupts: Interrupts
    check_claim: Callable[[], None]  # raises if another process has taken the directory

    def save_state(self, failure: str | None = None) -> None:
        self.logbook.save(self.pools.current.notices if self.pools.current else (), failure)

    def resumably(self) -> AbstractContextManager[None]:
        """Within this context slow steps are stored as they end, so that a repeated call skips them."""
        return keeping_journal(self.directory, self.density) if self.request.kept else nullcontext()


def model_of(job: Job, model: Model | None, voice: Voice | None) -> Model:
    """The given model, or else the job's own. `voice`, if there is one, gives the model's notes."""
    if model is None and job.model is None:
        raise InputError("There is no model. Pass a ub.Model, or use ub.run with a job file.")
    model = model or build_model(job.model)  # type: ignore[arg-type]
    for note in model.notes if voice else ():
        voice.warn(note)  # type: ignore[union-attr]
    return model


@contextmanager
def open_run(
    request: Request,
    check: Callable[[LogDensity], None] = lambda _: None,
    any_options: bool = False,
    notes: bool = True,
) -> Iterator[OpenRun]:
    """Build the model and claim the directory. Bad input ends here, before Ray starts.

    Args:
        request: What the user asked for.
        check: May refuse the model before any work is done.
        any_options: Accept a stored set-up of the same model whatever its seed and options, and keep those.
        notes: Whether to print the notes on how the model was read.

    Raises:
        InputError: The model or an option cannot be used, or the directory holds another job.
    """
    began, voice = time.monotonic(), request.voice
    request.where.check()
    job_from_options(replicates=request.replicates)
    if any_options and (stored := read_manifest(request.out)) and stored.piloted:
        request = request._replace(job=_with_options_of(stored.job, request.job))
    with Interrupts() as interrupts:
        model = model_of(request.job, request.model, voice if notes else None)
        with nullcontext() if is_native(model) else borrowing_cache():  # JAX caches nothing that calls Stan
            check(density := _as_stored(request, model))
            with claim(request.out, voice.warn) as check_claim:
                directory = _enter(request, density)
                with Pools(
                    request.where, resources_for(density, request.job.resources, voice), voice.warn
                ) as pools:
                    pools.callback(voice.show, "")
                    logbook = Logbook(directory.folder, began)
                    yield OpenRun(request, directory, density, pools, logbook, interrupts, check_claim)


def _with_options_of(stored: Job, job: Job) -> Job:
    return stored.model_copy(update={"model": job.model, "resources": job.resources})


def _as_stored(request: Request, model: Model) -> LogDensity:
    """The checked model. A run that an earlier release began goes on in that release's coordinates."""
    job, stored = request.job, read_manifest(request.out)
    in_blocks = stored.setup.in_blocks if stored and stored.setup and stored.piloted else None
    checked = partial(checked_density, start=job.start, estimator=job.estimator, in_blocks=in_blocks)
    density = checked(model, say=request.voice.warn)
    if model.workflow.earlier is None or stored is None or not stored.setup:
        return density
    earlier = checked(model.workflow.earlier)
    return density if changed_model(stored.identity.fingerprint, fingerprint(earlier)) else earlier


def _require_recognised(directory: RunDirectory, density: LogDensity) -> None:
    if directory.damaged_setup() or (stored := directory.geometry_arrays().get(RECOGNISED)) is None:
        return
    if not recognises(density, stored):
        raise InputError(
            f"{directory.folder.location} holds a different job: the model's density or observables have "
            "changed within its posterior. Restore the original, or choose a new directory."
        )


def _enter(request: Request, density: LogDensity) -> RunDirectory:
    stored, job = read_manifest(request.out), request.job
    known_by = dict(density.model.hashes), fingerprint(density)
    if stored is None or stored.setup is None:
        # Until a set-up is stored there is nothing to lose, so a corrected job may take the directory.
        notes = tuple(density.model.notes)
        manifest = Manifest(version=__version__, job=job, identity=identify(job, *known_by), notes=notes)
        directory = RunDirectory.begin(request.out, manifest)
        write_state(request.out, State())
        return directory
    directory = RunDirectory(request.out, stored)
    for name in directory.restore():
        request.voice.warn(f"{name} was damaged, edited or missing. It is restored from its spare.")
    # The set-up of plain draws binds the model, but leaves the options of a later estimate free.
    compared = job if stored.piloted else _with_options_of(stored.job, job)
    require_same(directory, compared, identify(compared, *known_by))
    _require_recognised(directory, density)
    if compared != job:
        directory.update(
            job=job.model_copy(update={"model": job.model or stored.job.model}),
            identity=identify(job, *known_by),
        )
    elif job.model not in (None, stored.job.model):
        directory.update(job=stored.job.model_copy(update={"model": job.model}))  # its files moved
    return directory


@contextmanager
def explaining_failure(run: OpenRun, resumable: bool = True) -> Iterator[None]:
    """Record a failure, and say how to go on. `resumable` says whether `resume` would finish the work."""
    hint = resume_hint(run.directory) if run.request.kept and resumable else None
    try:
        with run.interrupts.prevailing():
            yield
    except KeyboardInterrupt as interrupt:
        with suppress(StorageError):
            run.save_state()
        if run.request.kept:
            run.request.voice.warn(
                f"Stopped, with finished work stored. Go on with: {hint or 'the same command'}"
            )
        if hint:
            interrupt.add_note(f"Go on with: {hint}")  # a script's traceback buries the line above
        raise
    except UbubuError as error:
        in_setup = run.directory.manifest.setup is None
        if isinstance(error, NumericalError | ModelCodeError) or (in_setup and error.exit_code == 2):
            with suppress(StorageError):
                run.save_state(str(error))
        elif hint and error.exit_code == 1:
            error.add_note(f"{'' if in_setup else 'Stored results are safe. '}Then go on with: {hint}")
        raise
