"""run.json, which says what the run is, and state.json, which says how it has gone."""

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

FORMAT = 4
MANIFEST = "run.json"
STATE = "state.json"


class _Document(BaseModel):
    model_config = ConfigDict(frozen=True)


class Setup(_Document):
    """What the pilot froze. Storing it is the step that ends set-up."""

    settings: Settings
    sizing: Sizing
    layout: Layout
    notices: tuple[Notice, ...]
    gradient_evaluations: float
    replicates: tuple[int, ...]  # as first planned, then after each extension
    geometry: str  # this and the next two are file names
    readout: str
    plan: str
    crews: tuple[PoolSize | None, ...] = ()  # that those replicates' tasks were cut for; format 1 has none
    # `sample` stored this set-up without a pilot. Its plan is never run: an estimate replaces it first.
    provisional: bool = False

    @property
    def cuts(self) -> list[tuple[int, PoolSize | None]]:
        return list(zip_longest(self.replicates, self.crews))


class Manifest(_Document):
    format: int = FORMAT
    version: str  # of the package that began the run
    job: Job
    identity: Identity
    notes: tuple[str, ...] = ()  # how the data was read
    setup: Setup | None = None

    @property
    def piloted(self) -> bool:
        """Whether the run has the plan that it will follow."""
        return self.setup is not None and not self.setup.provisional


class State(_Document):
    """Seconds add up over every session of the run."""

    total_seconds: float = 0.0
    setup_seconds: float = 0.0
    sampling_seconds: float = 0.0
    failure: str | None = None
    notices: tuple[Notice, ...] = ()


def read_manifest(folder: Folder) -> Manifest | None:
    """From its spare, if need be. None if there is no run."""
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
    try:
        if intact:
            return Manifest.model_validate(document)
    except ValidationError:
        pass
    raise DamagedError(
        f"{folder.path(MANIFEST)} is damaged, was edited, or is not from ububu, and {spare_of(MANIFEST)} "
        "cannot replace it. Restore it from a copy, or run the job into a new directory."
    )


def read_state(folder: Folder) -> State | None:
    """None if the file is damaged. It holds nothing that the estimate depends on."""
    try:
        document, intact = parse_json(folder.read(STATE))
    except FileNotFoundError:
        return State()
    return State.model_validate(document) if intact else None


def write_manifest(folder: Folder, manifest: Manifest) -> None:
    write_both(folder, MANIFEST, encode_json(_named(manifest)))


def write_state(folder: Folder, state: State) -> None:
    folder.write(STATE, encode_json(_named(state)))


def _named(value: Any) -> Any:
    """Records as tables of their fields, where pydantic would write bare lists."""
    if isinstance(value, BaseModel):
        return {key: _named(item) for key, item in value}
    if hasattr(value, "_asdict"):
        return {key: _named(item) for key, item in value._asdict().items()}
    return [_named(item) for item in value] if isinstance(value, tuple) else value
