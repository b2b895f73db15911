"""Runs a batch: sends each fit to a worker, and stores its row as it ends."""

import statistics
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from ububu_dist import __version__
from ububu_dist.base.keys import decode_key, encode_key
from ububu_dist.density.model import HOW_TO_WRAP, Model
from ububu_dist.errors import InputError
from ububu_dist.inference.many.task import FitTask, Fitting, Source, failed
from ububu_dist.inference.opening import Request
from ububu_dist.job.identity import changed_keys, identify
from ububu_dist.job.options import Job
from ububu_dist.report.batch_progress import BatchProgress
from ububu_dist.runtime.cache import borrowing_cache
from ububu_dist.runtime.inline import InlinePool
from ububu_dist.runtime.launch import Pools
from ububu_dist.runtime.pool import Done, Order
from ububu_dist.runtime.signals import Interrupts
from ububu_dist.store.batch import BatchDirectory, BatchManifest, Purpose, read_batch_manifest
from ububu_dist.store.claim import claim
from ububu_dist.store.folder import Folder
from ububu_dist.store.manifest import MANIFEST

_USUAL_SECONDS = 0.2  # that another worker would save on each small fit, once it has compiled its own code
_TIMED_FITS = 3  # the fewest whose median time is not that of compiling


def by_encoded_key(models: Mapping[Hashable, Source]) -> dict[str, Source]:
    """Check the keys and the values of a user's mapping. Raises InputError."""
    if not hasattr(models, "items") or not len(models):  # a pandas Series serves too
        given = (
            f"an empty {type(models).__name__}" if hasattr(models, "items") else f"a {type(models).__name__}"
        )
        raise InputError(
            f"Give a dict with at least one entry, from each group's key to its model, not {given}."
        )
    sources: dict[str, Source] = {}
    for key, source in models.items():
        if not isinstance(source, Model) and not callable(source):
            raise InputError(
                f"The entry for {key!r:.60} is a {type(source).__name__}. Give a Model, or a function of no "
                f"arguments that returns one. {HOW_TO_WRAP}"
            )
        sources[encode_key(key)] = source
    if len(set(map(decode_key, sources))) < len(models):
        raise InputError("Two keys are the same, or are times under a microsecond apart. Rename one.")
    return sources


@contextmanager
def open_batch(request: Request, purpose: Purpose, notes: Sequence[str] = ()) -> Iterator["OpenBatch"]:
    """Claim the directory of a batch, new or stored.

    Raises:
        InputError: The directory is in use, or holds a single run or a batch with other options.
    """
    job, folder, voice = request.job, request.out, request.voice
    request.where.check()
    # Small fits gain nothing from a GPU, and a GPU machine has many cores.
    resources = job.resources.model_copy(update={"gpus_per_worker": job.resources.gpus_per_worker or 0})
    manifest = BatchManifest(version=__version__, purpose=purpose, job=job, keys=(), notes=(*notes,))
    with Interrupts() as interrupts, claim(folder, voice.warn) as check_claim:
        _require_same(folder, manifest)
        # With one thread, this process rounds its sums as a worker does.
        with borrowing_cache(), threadpool_limits(1), Pools(request.where, resources, voice.warn) as pools:
            try:
                yield OpenBatch(request, BatchDirectory(folder, manifest), pools, interrupts, check_claim)
            except KeyboardInterrupt:
                if request.kept:
                    voice.warn(
                        "Stopped, with finished fits stored. To go on, repeat the call or the command."
                    )
                raise


class OpenBatch(NamedTuple):
    request: Request
    directory: BatchDirectory
    pools: Pools
    interrupts: Interrupts
    check_claim: Callable[[], None]  # raises if another process has taken the directory

    def run(self, fits: Mapping[str, tuple[Source, Fitting]]) -> None:
        """Run each fit that the directory lacks, or whose model has changed. The keys are encoded."""
        job, voice, directory, keys = self.request.job, self.request.voice, self.directory, list(fits)
        stored = directory.begin(keys)
        for name in directory.damaged:
            voice.warn(f"{name} is damaged. It goes to damaged/, and its fits are run again.")
        queue = deque[Order]()
        # Fits that may be unchanged come last, so that new work starts at once.
        for number, key in sorted(enumerate(keys), key=lambda pair: pair[1] in stored):
            task = FitTask(key, *fits[key], job, stored[key].identity if key in stored else "")
            queue.append(Order(number, f"the fit of {key}", task, long=False, may_kill=True))
        with BatchProgress(voice, len(keys)) as progress:
            for finished in _streamed(self.pools, queue):
                rows = {keys[done.key]: done.value for done in finished}
                rows |= {key: failed(key, row) for key, row in rows.items() if isinstance(row, Exception)}
                with self.interrupts.held():
                    self.check_claim()
                    directory.add([row for row in rows.values() if row is not None])
                for key, row in rows.items():
                    progress.add(row or stored[key], is_new=row is not None)
                progress.refresh(self.pools.current.size if self.pools.current else 1)
        directory.merge()


def _streamed(pools: Pools, queue: deque[Order]) -> Iterator[list[Done]]:
    """Run the fits in this process for as long as the rest seem too brief to repay starting workers."""
    seconds: list[float] = []
    while queue:
        each = statistics.median(seconds) / 2 if len(seconds) >= _TIMED_FITS else _USUAL_SECONDS
        here = isinstance(pool := pools.for_work(each * (len(queue) - 1)), InlinePool)
        for finished in pool.stream(deque([queue.popleft()]) if here else queue):
            seconds += [done.end - done.start for done in finished] * here
            yield finished


def _require_same(folder: Folder, wanted: BatchManifest) -> None:
    if MANIFEST in folder.sizes():
        raise InputError(f"{folder.location} holds a single run, and not a batch. Choose a new directory.")
    if (stored := read_batch_manifest(folder)) is None:
        return

    def options(job: Job) -> Job:
        return job.model_copy(update={"model": None})

    differences = changed_keys(*(identify(options(each.job), {}, {}) for each in (stored, wanted))).values()
    if stored.purpose != wanted.purpose:
        raise InputError(f"{folder.location} holds {stored.purpose} of another kind. Choose a new directory.")
    if differences:
        raise InputError(
            f"{folder.location} holds a batch with other options: {'; '.join(differences)}. Restore them, or "
            "choose a new directory."
        )
