"""`Fits`: the outcome of a batch, as users see it."""

import copy
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

from ububu_dist.base.encoding import decode
from ububu_dist.base.keys import decode_key, key_labels
from ububu_dist.base.notices import Notice
from ububu_dist.base.text import printable
from ububu_dist.store.batch import BatchDirectory, open_stored_batch
from ububu_dist.store.outcome import Location, load_result
from ububu_dist.store.packing import unpack
from ububu_dist.ububu.multilevel.result import JSON_FORMAT, Result, Status

if TYPE_CHECKING:
    import pandas

_NAMED = 3  # keys in one warning


class Fits(Mapping[Any, Result]):
    """A mapping from each key to its `Result`, for the fits that gave one, in the order of the call.

    Attributes:
        failures: The message of each fit that failed, by key.
        warned: The codes of the warnings of each fit that has any, by key. Its `Result` has the messages.
        waiting: The keys of the fits that have not ended, if the batch is unfinished.
        labels: A distinct text for every key, as JSON, CSV and the report show it.
        notes: Messages about how the data was read.
        out: The batch's directory, if it was kept.
    """

    def __init__(
        self, directory: BatchDirectory, kept: bool = True, given: Iterable[Hashable] | None = None
    ) -> None:
        """`given` are the manifest's keys as the user gave them, which may be NumPy's or pandas's."""
        stored, texts = directory.rows(), directory.manifest.keys
        keys = dict(zip(texts, map(decode_key, texts) if given is None else given, strict=True))
        rows = {key: stored[text] for text, key in keys.items() if text in stored}
        self._rows = {key: row for key, row in rows.items() if not row.failure}
        self.failures = {key: row.failure for key, row in rows.items() if row.failure}
        self.warned = {key: tuple(row.warnings.split()) for key, row in rows.items() if row.warnings}
        self.waiting = [key for key in keys.values() if key not in rows]
        self._listed: tuple[float, ...] = ()
        self.labels, self.notes = key_labels(keys.values()), directory.manifest.notes
        self.out, self._damaged = directory.folder.location if kept else None, directory.damaged

    def __getitem__(self, key: Hashable) -> Result:
        if key in self.failures:
            raise KeyError(f"The fit of {key!r} failed: {self.failures[key]}")
        result = unpack(decode(self._rows[key].structure, self._rows[key].content))
        return result.listing(self._listed) if self._listed else result

    def listing(self, quantiles: Iterable[float]) -> Self:
        """Returns a copy whose results are as from `Result.listing`."""
        other = copy.copy(self)
        other._listed = tuple(quantiles)
        return other

    def __contains__(self, key: object) -> bool:
        return key in self._rows

    def __iter__(self) -> Iterator[Any]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def status(self) -> Status:
        """Returns "complete" if every fit has ended, even with a failure, and otherwise "partial"."""
        return "partial" if self.waiting else "complete"

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """One warning for the failures, and one for each code that any fit has."""
        found = []
        if self._damaged:
            message = f"Damaged, and left out: {', '.join(self._damaged[:_NAMED])}. Run the batch again."
            found.append(Notice("damaged-file", message))
        for key, message in list(self.failures.items())[:1]:
            first = f"{self.labels[key]}: {message}"
            found.append(Notice("failed", f"No result for {self._some(list(self.failures))}. {first}"))
        for code in Counter(code for codes in self.warned.values() for code in codes):
            keys = [key for key, codes in self.warned.items() if code in codes]
            message = next((each.message for each in self[keys[0]].warnings if each.code == code), "")
            found.append(Notice(code, f"In {self._some(keys)}. {self.labels[keys[0]]}: {message}"))
        return tuple(found)

    def _some(self, keys: list[Hashable]) -> str:
        names = "; ".join(self.labels[key] for key in keys[:_NAMED]) + "; ..." * (len(keys) > _NAMED)
        return f"{len(keys):,} of {len(self.labels):,} fits ({names})"

    def to_pandas(self) -> "pandas.DataFrame":
        """Returns a row for each scalar of each fit: its `group` and `name`, then its `Result`'s columns."""
        import pandas

        tables = [result.to_pandas().reset_index() for result in self.values()]
        table = pandas.concat(tables, ignore_index=True) if tables else pandas.DataFrame({"name": []})
        groups = [key for key, own in zip(self, tables, strict=True) for _ in range(len(own))]
        # Without this, pandas would turn the whole numbers among mixed keys into floats.
        table.insert(0, "group", pandas.Series(groups, dtype=object).infer_objects())
        return table

    def to_dict(self) -> dict[str, Any]:
        """Returns strict JSON data, with each fit's own document and each failure's message, by label."""
        return {
            "format": JSON_FORMAT,
            "status": self.status,
            "fits": {"done": len(self), "failed": len(self.failures), "total": len(self.labels)},
            "groups": {self.labels[key]: result.to_dict() for key, result in self.items()},
            "failures": {self.labels[key]: message for key, message in self.failures.items()},
            "warnings": [notice._asdict() for notice in self.warnings],
        }

    def __repr__(self) -> str:
        counts = [f"{len(self):,} of {len(self.labels):,} fits have results"]
        for keys, state in (
            (self.warned, "with warnings"),
            (self.failures, "failed"),
            (self.waiting, "to do"),
        ):
            counts += [f"{len(keys):,} {state}"] * bool(keys)
        return printable(f"{self.status.capitalize()}: {', '.join(counts)}.")


def load_stored(location: Location) -> Result | Fits:
    """What a directory holds so far: the fits of a batch, or the result of a single run."""
    return Fits(batch) if (batch := open_stored_batch(location)) else load_result(location)
