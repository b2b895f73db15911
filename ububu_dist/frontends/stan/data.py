"""A Stan program's data, from a file or a dict to JSON that fits its declarations."""

import hashlib
import json
import math
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ububu_dist.data.source import read_bytes
from ububu_dist.data.text import decode
from ububu_dist.errors import InputError
from ububu_dist.frontends.stan.declarations import Declaration
from ububu_dist.frontends.stan.rdump import is_rdump, read_rdump
from ububu_dist.frontends.stan.tree import is_plain

_NOT_FINITE = re.compile(r"(?i)[-+]?(nan|inf|infinity)")
_LARGEST_INT = 2**31 - 1
_TOO_DEEP = "its brackets are nested too deeply. Give each variable as an array of its declared shape."


class Data(NamedTuple):
    name: str  # for messages
    values: Mapping[str, Any]

    @classmethod
    def read(cls, given: Any) -> "Data":
        if isinstance(given, str | os.PathLike):
            return cls(name := os.path.expanduser(given), _parsed(name))
        if given is not None and not hasattr(given, "items"):
            raise InputError(
                f"data is a {type(given).__name__}. Give a dict, or the path of a JSON or R dump file."
            )
        return cls("data", {} if given is None else dict(given.items()))

    def declared(self, declarations: Mapping[str, Declaration]) -> "Data":
        """Only the declared variables, each as an array of its declared type. An int may be given as 3.0."""
        given = [each for each in declarations.values() if each.name in self.values]
        return self._replace(values={each.name: self._array(each) for each in given})

    def fitted(self, declaration: Declaration, shape: tuple[int, ...]) -> Any:
        """A variable in its declared shape. R and JSON lose the shape of an array of 0 or 1 entries."""
        array = self.values[declaration.name]
        if array.shape != shape and not (array.size == math.prod(shape) <= 1):
            remedy = "Transpose it." if array.shape == shape[::-1] else "Correct the data or its sizes."
            raise self.misfit(declaration, f"has shape {array.shape}, but must have {shape}", remedy)
        return array.reshape(shape)

    def misfit(self, declaration: Declaration, cause: str, remedy: str) -> InputError:
        line = declaration.line
        return InputError(
            f'{self.name}: "{declaration.name}" {cause}. {remedy}\n  {line.place}\n    {line.text.strip()}'
        )

    def with_integers(self) -> "Data":
        """Convert whole numbers to integers. Stan accepts an integer for a real, but not the reverse."""

        def whole(value: Any) -> Any:
            with suppress(TypeError, ValueError):  # a tuple, or text
                array = np.asarray(value)
                if array.dtype.kind == "f" and _is_int(array).all():
                    return array.astype(np.int64)
            return value

        return self._replace(values={name: whole(value) for name, value in self.values.items()})

    def with_nan(self) -> list[str]:
        arrays = {name: each for name, each in self.values.items() if isinstance(each, np.ndarray)}
        return [name for name, each in arrays.items() if each.dtype.kind == "f" and np.isnan(each).any()]

    def as_json(self) -> str:
        from stanio import dump_stan_json

        try:
            # BridgeStan accepts a bare NaN, but stanli needs it in quotes.
            return re.sub(r"(?<=[\[ :,])(NaN|-?Infinity)(?=[\],}])", r'"\1"', dump_stan_json(self.values))
        except RecursionError:
            raise InputError(f"{self.name}: {_TOO_DEEP}") from None
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.name}: {error}. Give only numbers and arrays of them.") from None

    def _array(self, declaration: Declaration) -> Any:
        value = self.values[declaration.name]
        if not is_plain(declaration.size):
            return value
        try:
            array = np.asarray(value)
        except ValueError:
            raise self.misfit(
                declaration, "has rows of different lengths, or too many axes", "Correct it."
            ) from None
        if array.dtype.kind in "mM":
            raise self.misfit(declaration, "holds dates or durations", "Give numbers, such as days.")
        if array.dtype.kind not in "biuf":
            for index, cell in np.ndenumerate(np.asarray(value, object)):
                if not isinstance(cell, int | float | np.number) and not _NOT_FINITE.fullmatch(str(cell)):
                    shown = "null" if cell is None else f"{cell!r:.40}"
                    cause = f"{_cell(index, shown)}, which is not a number"
                    raise self.misfit(declaration, cause, "Fill it in, and code categories from 1.")
        array = np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else array.astype(np.float64)
        if declaration.kind != "int":
            return array
        for place in np.argwhere(~_is_int(array))[:1].tolist():
            cause = f"{_cell(place, array[tuple(place)])}, which is not an int"
            raise self.misfit(declaration, cause, "Correct it, or declare it real.")
        return array.astype(np.int64)


def digest(as_json: str) -> str:
    """A hash of the data's values, which does not depend on how the JSON is formatted."""
    values = json.loads(as_json, parse_int=float)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _cell(index: Sequence[int], value: Any) -> str:
    """Describe an entry and its index, which counts from 1 as in Stan."""
    return f"holds {value} at [{', '.join(str(at + 1) for at in index)}]" if len(index) else f"is {value}"


def _is_int(array: np.ndarray) -> np.ndarray:
    return (np.abs(array) <= _LARGEST_INT) & (array == np.round(array))


def _integer(digits: str) -> int | float:
    return int(digits) if abs(number := float(digits)) <= _LARGEST_INT else number


def _parsed(name: str) -> dict[str, Any]:
    def once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for key, count in Counter(key for key, _ in pairs).items():
            if count > 1:
                raise InputError(f'{name}: "{key}" is given twice. Keep one.')
        return dict(pairs)

    text = decode(read_bytes(name), name)
    try:
        if is_rdump(text):
            return once_each(read_rdump(text, name))
        values = json.loads(text, object_pairs_hook=once_each, parse_int=_integer)
    except RecursionError:
        raise InputError(f"{name}: {_TOO_DEEP}") from None
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}). Write "
            "the data with write_stan_json, which CmdStanPy and CmdStanR both have."
        ) from None
    if not isinstance(values, dict):
        raise InputError(f'{name}: this is not a JSON object. Give each variable by name, as in {{"N": 3}}.')
    return values
