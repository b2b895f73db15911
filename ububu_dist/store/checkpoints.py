"""The latest checkpoint of each unfinished task. Losing one costs time and never changes the result."""

import numpy as np

from ububu_dist.store.arrays import decode_arrays, encode_arrays
from ububu_dist.store.folder import Folder
from ububu_dist.store.sealed import DamagedError, list_sealed, read_sealed, set_aside, write_sealed
from ububu_dist.ububu.multilevel.records import Checkpoint

CHECKPOINTS = "checkpoints"
_PROGRESS = "$progress"


class Checkpoints:
    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._names: dict[int, list[str]] = {}
        for name in list_sealed(folder, CHECKPOINTS):
            task = name.removeprefix(f"{CHECKPOINTS}/").partition("-")[0]
            if task.isdigit():
                self._names.setdefault(int(task), []).append(name)

    def load(self, task: int) -> Checkpoint | None:
        found = []
        for name in self._names.get(task, []):
            try:
                arrays = decode_arrays(read_sealed(self._folder, name))
            except DamagedError:
                set_aside(self._folder, name)
            else:
                found.append(Checkpoint(task, float(arrays.pop(_PROGRESS)), arrays))
        return max(found, key=lambda checkpoint: checkpoint.progress, default=None)

    def save(self, checkpoint: Checkpoint) -> None:
        content = encode_arrays(checkpoint.arrays | {_PROGRESS: np.array(checkpoint.progress)})
        name = write_sealed(self._folder, f"{CHECKPOINTS}/{checkpoint.task:06d}", content)
        for older in set(self._names.get(checkpoint.task, [])) - {name}:
            self._folder.delete(older)
        self._names[checkpoint.task] = [name]

    def discard(self, tasks: set[int] | frozenset[int]) -> None:
        for task in tasks & self._names.keys():
            for name in self._names.pop(task):
                self._folder.delete(name)
