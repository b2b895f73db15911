"""run.json, which holds a run's job and set-up, and state.json, which holds its times and any failure."""

from contextlib import suppress
from itertools import zip_longest
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from ububu_dist.base.layout import Layout
from ububu_dist.base.notices import Notice
from ububu_dist.errors import InputError
from ububu_dist.job.identity import Identity
from ububu_dist.job.options import Job, Settings
from ububu_dist.store.folder import Folder
from ububu_dist.store.sealed import DamagedError, encode_json, parse_json
from ububu_dist.store.spares import spare_of, write_both
from ububu_dist.ububu.multilevel.sizing import PoolSize, Sizing

FORMAT = 5
MANIFEST = "run.json"
STATE = "state.json"
BATCH_MANIFEST = "batch.json"  # in place of both, in the directory of a batch


class _Document(BaseModel):
    model_config = ConfigDict(frozen=True)


class Setup(_Document):
    """The choices of the pilot. The set-up is finished once this record is stored."""

    settings: Settings
    sizing: Sizing
    layout: Layout
    notices: tuple[Notice, ...]
    gradient_evaluations: float
    replicates: tuple[int, ...]  # as first planned, then after each extension
    geometry: str  # `geometry`, `readout` and `plan` are file names
    readout: str
    plan: str
    crews: tuple[PoolSize | None, ...] = ()  # the pool behind each entry of `replicates`; not in format 1
    # True if `sample` stored the set-up without a pilot. The plan is never run: an estimate replaces it.
    provisional: bool = False
    in_blocks: bool = False  # the density is summed over blocks of rows; not in formats 1 to 4
    notes: tuple[str, ...] = ()  # about the posterior's modes; not in formats 1 to 4

    @property
    def cuts(self) -> list[tuple[int, PoolSize | None]]:
        return list(zip_longest(self.replicates, self.crews))


class Manifest(_Document):
    format: int = FORMAT
    version: str  # of ububu-dist, when the run began
    job: Job
    identity: Identity
    notes: tuple[str, ...] = ()  # how the data was read
    setup: Setup | None = None

    @property
    def piloted(self) -> bool:
        """Whether the pilot has finished, so that the stored plan is the one that the run will follow."""
        return self.setup is not None and not self.setup.provisional


class State(_Document):
    """The contents of state.json. The seconds are totals over the first session and every resumed one."""

    total_seconds: float = 0.0
    setup_seconds: float = 0.0
    sampling_seconds: float = 0.0
    failure: str | None = None
    notices: tuple[Notice, ...] = ()


def read_manifest(folder: Folder) -> Manifest | None:
    """Read run.json, or its spare. None if there is no run. Raises DamagedError if neither copy is intact."""
    try:
        return _read_copy(folder, MANIFEST) or _read_spare(folder)
    except DamagedError:
        if spare := _read_spare(folder):
            return spare
        raise


def _read_spare(folder: Folder) -> Manifest | None:
    with suppress(DamagedError):
        return _read_copy(folder, spare_of(MANIFEST))
    return None


def _read_copy(folder: Folder, name: str) -> Manifest | None:
    try:
        document, intact = parse_json(folder.read(name))
    except FileNotFoundError:
        return None
    if isinstance(document.get("format"), int) and document["format"] > FORMAT:
        raise InputError(
            f"{folder.location} is a run of format {document['format']}, and this version reads format "
            f"{FORMAT}. Upgrade ububu-dist."
        )
    if intact:
        with suppress(ValidationError):
            return Manifest.model_validate(document)
    raise DamagedError(
        f"{folder.path(MANIFEST)} is damaged, was edited, or is not from ububu, and {spare_of(MANIFEST)} "
        "cannot replace it. Restore it from a copy, or run the job into a new directory."
    )


def read_state(folder: Folder) -> State | None:
    """Read state.json, or give None if it is damaged. The estimate does not depend on this file."""
    try:
        document, intact = parse_json(folder.read(STATE))
    except FileNotFoundError:
        return State()
    return State.model_validate(document) if intact else None


def write_manifest(folder: Folder, manifest: Manifest) -> None:
    write_both(folder, MANIFEST, encode_json(as_document(manifest)))


def write_state(folder: Folder, state: State) -> None:
    folder.write(STATE, encode_json(as_document(state)))


def as_document(value: Any) -> Any:
    """The value with each record turned into a dict. pydantic would write a NamedTuple as a bare list."""
    if isinstance(value, BaseModel):
        return {key: as_document(item) for key, item in value}
    if hasattr(value, "_asdict"):
        return {key: as_document(item) for key, item in value._asdict().items()}
    return [as_document(item) for item in value] if isinstance(value, tuple) else value
