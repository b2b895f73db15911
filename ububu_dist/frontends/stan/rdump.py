"""Data as R's `dump` and rstan's `stan_rdump` write it. It is parsed, and never run.

CmdStanPy's reader lacks ranges, empty arrays and the `dim =` of R 4, so it cannot serve.
"""

import re
from typing import Any

import numpy as np

from ububu_dist.errors import InputError

_NAME = r"""[A-Za-z.][\w.]*|"(?:[^"\\]|\\.)*"|'[^']*'|`[^`]*`"""
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_BLANK = r"(?:\s|#[^\n]*)*+"
_BEGINS = re.compile(rf"{_BLANK}(?:{_NAME}){_BLANK}(?:<-|=)")
_TOKEN = re.compile(rf"{_BLANK}(?:(?P<number>{_NUMBER})[Ll]?|(?P<name>{_NAME})|(?P<mark><-|\S|\Z))")
_NUMBERS = re.compile(rf"(?:\s*-?{_NUMBER}[Ll]?\s*,)*+\s*-?{_NUMBER}[Ll]?\s*(?=\))")
_WORDS = {"TRUE": 1, "T": 1, "FALSE": 0, "F": 0}
_NOT_FINITE = ("inf", "infinity", "nan")  # Stan reads them in any case
_EMPTY = ("integer", "double", "numeric", "logical")
_MOST_MADE = 10**8  # the most entries that a short expression, such as 1:n, may produce


def is_rdump(text: str) -> bool:
    return bool(_BEGINS.match(text))


def read_rdump(text: str, file: str) -> list[tuple[str, Any]]:
    """Returns each assignment's name and value. A value that is not numeric, such as NA, stays as text."""
    return _Parser(text, file).assignments()


class _Parser:
    def __init__(self, text: str, file: str) -> None:
        self._text, self._file = text, file
        self._move_to(0)

    def assignments(self) -> list[tuple[str, Any]]:
        found = []
        while self._token["mark"] != "":
            name = self._token["name"]
            self._expect(name, "a variable's name")
            self._expect(self._token["mark"] in ("<-", "="), "<-")
            found.append((name.strip("\"'`"), self._value()))
            self._takes(";")
        return found

    def _value(self) -> Any:
        first = self._term()
        if not self._takes(":"):
            return first
        last = self._term()
        if (
            not all(isinstance(end, int | float) for end in (first, last))
            or not abs(last - first) < _MOST_MADE
        ):
            raise self._fault(f"a range needs two numbers, less than {_MOST_MADE:,} apart")
        return first + np.arange(int(abs(last - first)) + 1) * (1 if last >= first else -1)

    def _term(self) -> Any:
        sign = -1 if self._takes("-") else 1
        self._takes("+")
        number, name = self._token["number"], self._token["name"]
        self._expect(number or name, "a value")
        if number or (name.lower() in _NOT_FINITE and self._token["mark"] != "="):
            return sign * float(number or name)
        if self._token["mark"] == "(":
            return self._call(name)
        return sign * _WORDS[name] if name in _WORDS else "-" * (sign < 0) + name

    def _call(self, function: str) -> Any:
        given: list[tuple[str | None, Any]] = []
        if plain := function == "c" and _NUMBERS.match(self._text, self._token.end()):  # the fast path
            given.append((None, np.array(plain[0].upper().replace("L", "").split(","), float)))
        self._move_to((plain or self._token).end())
        while not self._takes(")"):
            if given:
                self._expect(self._token["mark"] == ",", "a comma or )")
            value = self._value()
            given.append(
                (value, self._value()) if isinstance(value, str) and self._takes("=") else (None, value)
            )
        values = [value for _, value in given]
        if function == "c":
            parts = [np.ravel(np.array(each, object) if isinstance(each, str) else each) for each in values]
            return np.concatenate([np.zeros(0), *parts])
        if function in _EMPTY and all(isinstance(n, float) and 0 <= n < _MOST_MADE for n in values):
            return np.zeros(int(sum(values)))
        if function == "structure" and values:
            return self._shaped(values[0], [value for key, value in given if key in (".Dim", "dim")])
        return (
            values[0] if function.removeprefix("as.") in _EMPTY and len(values) == 1 else f"{function}(...)"
        )

    def _shaped(self, values: Any, dims: list[Any]) -> Any:
        try:
            return np.reshape(values, np.ravel(dims[0]).astype(int), order="F") if dims else values
        except ValueError:
            raise self._fault(f"{np.size(values):,} values do not fill the dimensions before this") from None

    def _move_to(self, at: int) -> None:
        token = _TOKEN.match(self._text, at)
        assert token is not None
        self._token = token

    def _takes(self, mark: str) -> bool:
        if found := self._token["mark"] == mark:
            self._move_to(self._token.end())
        return found

    def _expect(self, found: Any, wanted: str) -> None:
        if not found:
            raise self._fault(f"{wanted} was expected")
        self._move_to(self._token.end())

    def _fault(self, cause: str) -> InputError:
        line = self._text.count("\n", 0, self._token.end()) + 1
        return InputError(
            f"{self._file}, line {line}: not an R dump of numbers and arrays ({cause}). Write the data with "
            "dump or write_stan_json."
        )
