"""Nested records of arrays as JSON and raw bytes. Unlike a pickle, reading them back runs no code."""

import hashlib
import importlib
import io
import json
import math
import pickle
from typing import Any

import numpy as np

_PACKAGE = "ububu_dist."


class NotPlain(TypeError):
    """A value holds something other than arrays, numbers, text, containers and our own named tuples."""


def encode(value: Any) -> tuple[str, bytes]:
    """Returns the structure of `value` as JSON, and the bytes of its arrays. Raises NotPlain."""
    content = io.BytesIO()

    def plain(each: Any) -> Any:
        kind = type(each)
        if each is None or kind in (bool, int, float, str):
            return each
        if hasattr(each, "__array__") and not (array := np.asarray(each)).dtype.hasobject:
            content.write(array.tobytes())
            return ["scalar" if isinstance(each, np.generic) else "array", array.dtype.str, array.shape]
        if kind in (tuple, list, dict):
            return [kind.__name__, *map(plain, each.items() if kind is dict else each)]
        if hasattr(kind, "_fields") and kind.__module__.startswith(_PACKAGE):
            return [f"{kind.__module__}:{kind.__name__}", *map(plain, each)]
        raise NotPlain(kind.__name__)

    return json.dumps(plain(value)), content.getvalue()


def decode(structure: str, content: bytes) -> Any:
    """The inverse of `encode`. JAX's arrays come back as NumPy's."""
    stream = io.BytesIO(content)

    def value(each: Any) -> Any:
        if not isinstance(each, list):
            return each
        kind, *parts = each
        if kind in ("scalar", "array"):
            dtype, shape = np.dtype(parts[0]), parts[1]
            array = np.frombuffer(bytearray(stream.read(dtype.itemsize * math.prod(shape))), dtype)
            return array[0] if kind == "scalar" else array.reshape(shape)
        if kind.startswith(_PACKAGE):
            module, name = kind.split(":")
            return getattr(importlib.import_module(module), name)._make(map(value, parts))
        return {"tuple": tuple, "list": list, "dict": dict}[kind](map(value, parts))

    return value(json.loads(structure))


def digest(*values: Any) -> str:
    """A hash of any values that can be sent to a worker. It is stable only within one installation."""
    pickler = pickle.Pickler(stream := io.BytesIO())
    pickler.fast = True  # so that equal values hash alike, whether or not they share objects
    pickler.dump(values)
    return hashlib.sha256(stream.getbuffer()).hexdigest()[:32]
