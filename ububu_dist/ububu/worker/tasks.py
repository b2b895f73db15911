"""Running the plan's tasks on a worker, in batches of the worker's own width."""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ububu_dist.base.streams import Stream, chain_keys
from ububu_dist.density.traced.target import Target
from ububu_dist.job.options import Settings
from ububu_dist.ububu.kernels.ladder import Mishaps
from ububu_dist.ububu.kernels.schedule import Schedule
from ububu_dist.ububu.multilevel.moments import Moments
from ububu_dist.ububu.multilevel.plan import Plan, Task
from ububu_dist.ububu.multilevel.records import Checkpoint, TaskResult
from ububu_dist.ububu.multilevel.sizing import Sizing
from ububu_dist.ububu.worker.batch import Batch
from ububu_dist.ububu.worker.engine import Engine
from ububu_dist.ububu.worker.ledger import laplace_moments
from ububu_dist.ububu.worker.occupancy import laplace_shares
from ububu_dist.ububu.worker.tally import Tally

Outcome = TaskResult | Checkpoint
Saved = dict[str, np.ndarray]

_BATCH = "batch_"
_GRACE = 0.5  # of the time allowed. A batch this near its end runs on, because its state is costly to store.


class TaskPart(NamedTuple):
    task: Task
    weights: np.ndarray
    checkpoint: Checkpoint | None


@dataclass(frozen=True)
class Work:
    """All that a worker needs to run some tasks of one term and depth, whose chains may share a batch.

    Calling it returns each task's result, or the task's checkpoint if `seconds` run out.
    """

    parts: tuple[TaskPart, ...]
    settings: Settings
    seed: int
    sizing: Sizing
    seconds: float

    @classmethod
    def of(cls, plan: Plan, tasks: Sequence[tuple[Task, Checkpoint | None]], seconds: float) -> "Work":
        parts = tuple(TaskPart(task, plan.rung_weights(task), checkpoint) for task, checkpoint in tasks)
        return cls(parts, plan.settings, plan.seed, plan.sizing, seconds)

    def __call__(self, engine: Engine) -> list[Outcome]:
        return engine.within_memory(lambda: _Shift(self, engine).run())


def task_work(
    plan: Plan, task: Task, checkpoint: Checkpoint | None = None, seconds: float = 30.0
) -> Callable[[Engine], Outcome]:
    """Returns a callable that runs one task on an engine."""
    work = Work.of(plan, [(task, checkpoint)], seconds)
    return lambda engine: work(engine)[0]


def has_closed_form(settings: Settings, target: Target) -> bool:
    """Whether level 0 needs no chains."""
    return Schedule(settings, 0, 1).gaussian and not target.derived_outputs and not settings.keep_draws


class _Share(NamedTuple):
    """The chains of one task that are in a batch."""

    tally: Tally
    places: slice  # among the task's chains

    @property
    def chains(self) -> np.ndarray:
        chains = self.tally.task.chains[self.places]
        return np.arange(chains.start, chains.stop) if isinstance(chains, range) else np.array(chains)

    @property
    def size(self) -> int:
        return self.places.stop - self.places.start


class _Shift:
    """One attempt at a `Work`, which ends when the tasks are done or the time runs out."""

    def __init__(self, work: Work, engine: Engine) -> None:
        self._work, self._engine, self._deadline = work, engine, time.monotonic() + work.seconds
        example = work.parts[0].task
        self._term, self._schedule = example.term, Schedule(work.settings, example.term.level, example.rungs)
        self._tallies: list[Tally] = []
        self._stopped: dict[Tally, Saved] = {}  # the chains that were under way at a checkpoint
        for task, weights, checkpoint in work.parts:
            self._tallies.append(tally := Tally(task, work.settings, weights, engine.target.output_count))
            arrays = {} if checkpoint is None else checkpoint.arrays
            tally.restore(arrays)
            saved = {key[len(_BATCH) :]: array for key, array in arrays.items() if key.startswith(_BATCH)}
            # If the saved batch is too wide for this worker's memory, its chains restart with the same noise.
            if saved and engine.holds(saved["sums"].shape[1]):
                self._stopped[tally] = saved
        self._unread: list[Callable[[], None]] = []

    def run(self) -> list[Outcome]:
        if self._schedule.rungs == 1 and has_closed_form(self._work.settings, self._engine.target):
            return [self._closed_form(tally) for tally in self._tallies]
        for shares in self._batches():
            if not self._run_batch(shares) or time.monotonic() >= self._deadline:
                break
        self._read()
        return [self._outcome(tally) for tally in self._tallies]

    def _batches(self) -> Iterator[list[_Share]]:
        """Yield the chains from checkpoints first, grouped by their tick, and then the other chains."""
        begun = {tally: tally.done for tally in self._tallies}

        def take(tally: Tally, most: int) -> _Share:
            first, begun[tally] = begun[tally], min(begun[tally] + most, len(tally.task.chains))
            return _Share(tally, slice(first, begun[tally]))

        width = self._engine.sizing(self._work.sizing, self._work.settings).batch
        stopped = [
            (int(saved["tick"][0]), take(tally, saved["sums"].shape[1]))
            for tally, saved in self._stopped.items()
        ]
        shares: list[_Share] = []
        for tick in sorted({tick for tick, _ in stopped}):
            for share in (share for at, share in stopped if at == tick):
                if shares and sum(each.size for each in shares) + share.size > width:
                    yield shares
                    shares = []
                shares.append(share)
            yield shares
            shares = []
        room = width
        for tally in self._tallies:
            while begun[tally] < len(tally.task.chains):
                shares.append(take(tally, room))
                if not (room := room - shares[-1].size):
                    yield shares
                    shares, room = [], width
        if shares:
            yield shares

    def _run_batch(self, shares: list[_Share]) -> bool:
        """Run one batch. Returns False if the time ran out, after saving the batch's state."""
        schedule, draw_ticks = self._schedule, self._schedule.draw_ticks()
        replicate, index = np.divmod(np.concatenate([share.chains for share in shares]), self._term.copies)
        keys = chain_keys(self._work.seed, Stream.CHAINS, replicate, self._term.code, index)
        batch = Batch(self._engine, schedule, self._work.sizing, keys)
        edges = itertools.accumulate((share.size for share in shares), initial=0)
        cuts = list(itertools.starmap(slice, itertools.pairwise(edges)))
        if shares[0].tally in self._stopped:
            batch.restore([self._stopped.pop(share.tally) for share in shares])
        began, first_tick = time.monotonic(), batch.tick
        while batch.tick < schedule.end:
            batch.advance(min(draw_ticks[draw_ticks > batch.tick], default=schedule.end))
            self._read()  # the previous batch's results, while the device runs this batch
            for draw in np.flatnonzero(draw_ticks == batch.tick):
                outputs = batch.at_positions(self._engine.programs.outputs).swapaxes(0, 1)
                for share, cut in zip(shares, cuts, strict=True):
                    share.tally.draws[share.places, :, draw] = outputs[cut]
            now = time.monotonic()
            left = (now - began) * (schedule.end - batch.tick) / (batch.tick - first_tick)
            if now >= self._deadline and left > _GRACE * self._work.seconds:
                self._stopped |= zip((share.tally for share in shares), batch.save(cuts), strict=True)
                return False
        self._finish(batch, shares, cuts, replicate)
        return True

    def _finish(self, batch: Batch, shares: list[_Share], cuts: list[slice], replicate: np.ndarray) -> None:
        """Queue the batch's reduction. A chain's label is its row among the replicates of all its tasks."""
        offsets = np.cumsum([0, *(len(share.tally.replicates) for share in shares)])
        labels = [
            offset + np.searchsorted(share.tally.replicates, replicate[cut])
            for share, cut, offset in zip(shares, cuts, offsets, strict=False)
        ]
        weights = np.concatenate([share.tally.weights[share.places] for share in shares])
        owners = np.repeat(np.arange(len(shares)), [share.size for share in shares])
        reduced = batch.finish(weights, np.concatenate(labels), owners)

        def read() -> None:
            found = reduced()
            for number, sums in found.shares:
                shares[number].tally.shares[..., : sums.shape[-1]] += sums
            for label, size, moments in found.moments:
                owner = np.searchsorted(offsets, label, side="right") - 1
                shares[owner].tally.add(label - offsets[owner], Moments(size, moments))
            mishaps = batch.mishaps
            for share, cut in zip(shares, cuts, strict=True):
                share.tally.count(
                    share.size * batch.gradient_evaluations, Mishaps(*mishaps[..., cut].sum(axis=2))
                )

        self._unread.append(read)

    def _read(self) -> None:
        while self._unread:
            self._unread.pop(0)()

    def _outcome(self, tally: Tally) -> Outcome:
        if tally.done == len(tally.task.chains):
            return tally.result()
        saved = self._stopped.get(tally, {})
        under_way = saved["sums"].shape[1] * saved["tick"][0] / self._schedule.end if saved else 0
        arrays = tally.save() | {_BATCH + key: array for key, array in saved.items()}
        return Checkpoint(tally.task.id, float(tally.done + under_way) / len(tally.task.chains), arrays)

    def _closed_form(self, tally: Tally) -> TaskResult:
        chains, copies = tally.task.chains, self._term.copies
        edges = np.append(tally.replicates, tally.replicates[-1] + 1) * copies
        tally.sizes = np.diff(np.clip(edges, chains[0], chains[-1] + 1))
        tally.moments[:] = Moments.of(laplace_moments(np, self._engine.readout)[None]).values
        if self._work.settings.quantiles:
            exact = laplace_shares(np, self._engine.grid, self._engine.readout.jacobian_norm)
            tally.shares[..., : exact.shape[-1]] = len(chains) * np.stack([exact, exact**2])
        return tally.result()
