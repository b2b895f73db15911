"""Spares: backup copies of the manifest and the set-up files, which cannot always be computed again.

A GPU's sums do not repeat bit for bit, so a set-up that ran on a GPU does not either.
"""

import posixpath
from collections.abc import Iterable, Iterator
from contextlib import suppress

import pyarrow as pa

from ububu_dist.store.folder import Folder
from ububu_dist.store.sealed import is_intact, parse_json, set_aside

SPARE = "spare"


def spare_of(name: str) -> str:
    return f"{SPARE}/{posixpath.basename(name)}"


def write_both(folder: Folder, name: str, content: bytes | pa.Buffer) -> None:
    """Write a file and its spare. The spare comes first, so that it is never the older of the two."""
    for copy in (spare_of(name), name):
        folder.write(copy, content)


def is_sound(folder: Folder, name: str) -> bool:
    if not name.endswith(".json"):
        return is_intact(folder, name)
    with suppress(FileNotFoundError):
        return parse_json(folder.read(name))[1]
    return False


def mend(folder: Folder, names: Iterable[str]) -> Iterator[str]:
    """Make each file and its spare equal, from the intact one. Yields the files restored from spares."""
    for name in names:
        spare = spare_of(name)
        if is_sound(folder, name):
            # If a writer died between its two writes, the JSON spare is intact but newer than the file.
            stale = name.endswith(".json")
            if not is_sound(folder, spare) or (stale and folder.read(spare) != folder.read(name)):
                folder.write(spare, folder.read(name))
        elif is_sound(folder, spare):
            set_aside(folder, name)
            folder.write(name, folder.read(spare))
            yield name
