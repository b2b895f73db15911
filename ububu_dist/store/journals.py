"""The files of a `Journal`. They last until the call that wrote them ends."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import pyarrow as pa

from ububu_dist import __version__
from ububu_dist.base.encoding import decode, digest, encode
from ububu_dist.density.fingerprint import at_draws, recognises
from ububu_dist.density.interface import LogDensity
from ububu_dist.density.journal import Entry, Journal
from ububu_dist.store import sealed
from ububu_dist.store.columns import table_of
from ububu_dist.store.directory import JOURNAL, RunDirectory
from ububu_dist.store.folder import StorageError

_SCHEMA = pa.schema(
    {"key": pa.string(), "structure": pa.string(), "content": pa.binary(), "gradients": pa.float64()}
)


@contextmanager
def keeping_journal(directory: RunDirectory, density: LogDensity) -> Iterator[None]:
    """Give the model a journal in the run's directory, with whatever an unfinished call left there.

    The first row of each file identifies the release and the model. A file of any other is not used.
    """
    folder, usage, identity = directory.folder, density.usage, directory.manifest.identity
    owner, idle = digest(__version__, identity.hashes, identity.fingerprint), usage.journal
    checked: dict[bytes, np.ndarray] = {}

    @contextmanager
    def uncounted() -> Iterator[None]:
        """The count of gradients sizes the run, so it must not depend on how often the journal is saved."""
        before, usage.journal = (usage.journal, usage.gradients), idle
        try:
            yield
        finally:
            usage.journal, usage.gradients = before

    def save(entries: list[Entry], near: np.ndarray | None) -> None:
        x = density.start if near is None else near
        if x.tobytes() not in checked:
            with uncounted():
                checked[x.tobytes()] = at_draws(density, x[None])
        rows = [Entry(owner, *encode(checked[x.tobytes()]), 0.0), *entries]
        content = sealed.encode([table_of(list(zip(*rows, strict=True)), _SCHEMA)], _SCHEMA)
        sealed.write_sealed(folder, f"{JOURNAL}/{len(sealed.list_sealed(folder, JOURNAL)):06}", content)

    def clear() -> None:
        for name in sealed.list_sealed(folder, JOURNAL):
            folder.delete(name)

    names = [name for name in sealed.list_sealed(folder, JOURNAL) if sealed.is_intact(folder, name)]
    files = [[Entry(**row) for row in sealed.read_sealed(folder, name).to_pylist()] for name in names]
    with uncounted():
        if files and not (files[-1][0].key == owner and recognises(density, decode(*files[-1][0][1:3]))):
            files = []
            clear()
    usage.journal = journal = Journal(usage, (entry for file in files for entry in file[1:]), save)
    try:
        yield
    except KeyboardInterrupt:
        with suppress(StorageError):
            journal.save()
        raise
    else:
        clear()
    finally:
        usage.journal = idle
