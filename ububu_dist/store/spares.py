"""Second copies of the files that say what a run is. Results can be computed again; these may not be.

A GPU's sums do not repeat bit for bit, so neither does a set-up that ran on one.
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
    """The spare comes first, so that it is never the older of the two."""
    for copy in (spare_of(name), name):
        folder.write(copy, content)


def is_sound(folder: Folder, name: str) -> bool:
    if not name.endswith(".json"):
        return is_intact(folder, name)
    with suppress(FileNotFoundError):
        return parse_json(folder.read(name))[1]
    return False


def mend(folder: Folder, names: Iterable[str]) -> Iterator[str]:
    """Make each file and its spare alike, from whichever is sound. Gives the files that were restored."""
    for name in names:
        spare = spare_of(name)
        if is_sound(folder, name):
            # A writer that died between the two left a spare that is sound, and ahead.
            stale = name.endswith(".json")
            if not is_sound(folder, spare) or (stale and folder.read(spare) != folder.read(name)):
                folder.write(spare, folder.read(name))
        elif is_sound(folder, spare):
            set_aside(folder, name)
            folder.write(name, folder.read(spare))
            yield name
