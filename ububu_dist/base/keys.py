"""The keys that name the fits of a batch: strings, numbers, dates, or tuples of those."""

import datetime
import json
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from ububu_dist.errors import InputError

_TIMES = {"datetime": datetime.datetime, "date": datetime.date}  # a datetime is a date too, so it is first


def encode_key(key: Hashable) -> str:
    """The key as JSON, which tells 1 from "1". Raises InputError for a key of another type."""
    return json.dumps(_plain(key))


def decode_key(text: str) -> Hashable:
    """The inverse of `encode_key`. NumPy's and pandas's scalars come back as Python's, which equal them."""

    def key(plain: Any) -> Hashable:
        if isinstance(plain, dict):
            ((kind, value),) = plain.items()
            if kind == "period":
                import pandas

                return pandas.Period(*value)
            return _TIMES[kind].fromisoformat(value)
        return tuple(map(key, plain)) if isinstance(plain, list) else plain

    return key(json.loads(text))


def key_labels(keys: Iterable[Hashable]) -> dict[Hashable, str]:
    """A distinct text for each key. Keys that would look alike, as 1 and "1" do, are written as JSON."""
    labels = {key: _label(key) for key in keys}
    while repeated := {label for label, count in Counter(labels.values()).items() if count > 1}:
        labels |= {key: encode_key(key) for key, label in labels.items() if label in repeated}
    return labels


def _label(key: Hashable) -> str:
    return ", ".join(map(_label, key)) if isinstance(key, tuple) else str(key)


def _plain(key: Any) -> Any:
    if isinstance(key, np.datetime64) and key.dtype != "datetime64[D]":
        key = key.astype("datetime64[us]")
    key = key.item() if isinstance(key, np.generic) else key
    if isinstance(key, tuple):
        return [_plain(part) for part in key]
    if type(key).__name__ == "Period":  # from pandas, such as a month
        return {"period": [str(key), key.freqstr]}
    if not isinstance(key, str | int | float | datetime.date) or key != key:
        raise InputError(
            f"{key!r:.60} cannot be the key of a fit. Use strings, numbers, dates or tuples of them, with no "
            "missing values. Convert any other key with str(key)."
        )
    for name, kind in _TIMES.items():
        if isinstance(key, kind):
            return {name: key.isoformat()}
    return int(key) if isinstance(key, float) and key.is_integer() else key
