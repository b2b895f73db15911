"""The finished tasks of a run. Each file is written whole, so any set of intact files is a valid run."""

from collections.abc import Iterable, Iterator, Sequence

from ububu_dist.store.draw_files import encode_draws, read_draws
from ububu_dist.store.folder import Folder
from ububu_dist.store.result_files import (
    FileIndex,
    Finished,
    TaskRecord,
    encode_results,
    read_index,
    read_records,
    read_results,
)
from ububu_dist.store.sealed import is_intact, list_sealed, set_aside, write_sealed
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.records import TaskResult, WeightedDraws

RESULTS = "results"
DRAWS = "draws"
_SMALL_BYTES = 1 << 19
_MOST_SMALL_FILES = 48


class Results:
    """The files in `results/`. Creating this checks their hashes, and lists those that fail in `damaged`."""

    def __init__(self, folder: Folder, plan: Plan, outputs: int) -> None:
        self._folder, self._plan, self._outputs = folder, plan, outputs
        self._files: dict[str, FileIndex] = {}
        self._small: list[str] = []
        self.damaged: list[str] = []
        listed = list_sealed(folder, RESULTS)
        for name, size in listed.items():
            self._admit(name, size)
        if self.damaged and not listed.keys() <= list_sealed(folder, RESULTS).keys():
            raise FileNotFoundError("a running driver merged some results while they were being read")

    @property
    def done(self) -> frozenset[int]:
        return frozenset(task for name in self._files for task in self._tasks(name))

    def __iter__(self) -> Iterator[TaskResult]:
        """Every result once, in plan order and without its draws."""
        return self._in_plan_order(self._files)

    def records(self) -> list[TaskRecord]:
        """Where and when each finished task ran, in plan order."""
        return sorted(self._records(self._files).values())

    def draws(self) -> Iterator[tuple[int, WeightedDraws]]:
        """Each task's draws, in plan order."""
        found: dict[int, WeightedDraws] = {}
        for index in self._files.values():
            if index.draws:
                found |= read_draws(self._folder, index.draws, self._outputs)
        return iter(sorted(found.items()))

    def add(self, batch: Sequence[Finished]) -> None:
        """Write finished tasks as one file, and merge the small files once there are too many."""
        self._write(batch)
        if len(self._small) > _MOST_SMALL_FILES:
            self._merge(list(self._small))

    def tidy(self) -> None:
        """Set damaged files aside, and delete draws whose results were never stored."""
        for name in self.damaged:
            set_aside(self._folder, name)
        for name in list_sealed(self._folder, DRAWS).keys() - {index.draws for index in self._files.values()}:
            self._folder.delete(name)

    def _admit(self, name: str, size: int) -> None:
        if not is_intact(self._folder, name):
            self.damaged.append(name)
            return
        index = read_index(self._folder, name)
        if index.draws and not is_intact(self._folder, index.draws):
            self.damaged += [name, index.draws]
        # A reader that opened the run just before an extension ignores the new tasks.
        elif index.groups[-1][-1][0] < len(self._plan.tasks):
            self._list(name, index, size)

    def _list(self, name: str, index: FileIndex, size: int) -> None:
        self._files[name] = index
        if size < _SMALL_BYTES and not index.draws:
            self._small.append(name)

    def _write(self, batch: Sequence[Finished]) -> None:
        batch = sorted(batch, key=lambda item: item.result.task)
        stem = f"{batch[0].result.task:06d}"
        draws = None
        if any(item.result.draws is not None for item in batch):
            encoded = encode_draws(self._plan, [item.result for item in batch])
            draws = write_sealed(self._folder, f"{DRAWS}/{stem}", encoded)
        content, index = encode_results(self._plan, batch, draws)
        self._list(write_sealed(self._folder, f"{RESULTS}/{stem}", content), index, content.size)

    def _merge(self, names: list[str]) -> None:
        """Join files into one. A crash before the deletions stores tasks twice, which readers allow for."""
        self._small = []
        # Check again, or a file that was damaged since the first check would get a new, valid hash.
        names = [name for name in names if is_intact(self._folder, name)]
        if len(names) < 2:
            return
        records = self._records(names)
        self._write([Finished(result, records[result.task]) for result in self._in_plan_order(names)])
        for name in set(names) - set(self._small):
            self._folder.delete(name)
            del self._files[name]

    def _tasks(self, name: str) -> list[int]:
        return [task for group in self._files[name].groups for task, _ in group]

    def _in_plan_order(self, names: Iterable[str]) -> Iterator[TaskResult]:
        readers = {name: read_results(self._folder, name, self._files[name], self._outputs) for name in names}
        previous = None
        copies = sorted((task, name) for name in readers for task in self._tasks(name))
        for task, name in copies:
            result = next(readers[name])
            if task != previous:
                yield result
            previous = task

    def _records(self, names: Iterable[str]) -> dict[int, TaskRecord]:
        found = (record for name in names for record in read_records(self._folder, name, self._files[name]))
        return {record.task: record for record in found}
