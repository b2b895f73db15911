"""The variables that a block of a Stan program declares, with their sizes as Stan expressions."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ububu_dist.frontends.stan.source import Line, Source, closing

_SQUARE = ("cov_matrix", "corr_matrix", "cholesky_factor_cov", "cholesky_factor_corr")
_TYPE = re.compile(
    r"\s*(int|real|complex|tuple|simplex|\w*ordered|\w*vector|\w*matrix|cholesky_factor_\w+)\b(?=[\s<\[(])\s*"
)
_ARRAY = re.compile(r"array\s*(?=\[)")


class Declaration(NamedTuple):
    name: str
    kind: str  # such as int, simplex or matrix
    sizes: tuple[str, ...]
    bounded: bool  # or given an offset or a multiplier
    line: Line
    start: int  # of its statement, in the source

    @property
    def is_plain(self) -> bool:
        """An array of real or whole numbers, with just those sizes."""
        return not self.kind.startswith(("complex", "tuple"))


def declarations(source: Source, block: str) -> dict[str, Declaration]:
    return {
        name: Declaration(name, kind, sizes, bounded, source.line_at(span.start), span.start)
        for span in source.statements(block)
        for name, kind, sizes, bounded in declared(source.code[span])
    }


def declared(code: str) -> Iterator[tuple[str, str, tuple[str, ...], bool]]:
    """The first fields of a `Declaration`, for each variable that one statement declares."""
    outer, at = _sizes(code, found.end()) if (found := _ARRAY.match(code)) else ((), 0)
    if not (found := _TYPE.match(code, at)):
        return
    kind, at = found[1], found.end()
    bounded = code[at] == "<"
    if code[at] == "(":
        at = closing(code, at)
    elif bounded:
        while code[at] != ">":
            at = closing(code, at) if code[at] in "([{" else at + 1
        at += 1
    inner, at = _sizes(code, at)
    inner *= 2 if kind in _SQUARE and len(inner) == 1 else 1
    for part in _split(code[at:]):
        if name := re.match(r"\s*([A-Za-z]\w*)\s*($|[=;])", part):
            yield name[1], kind, outer + inner, bounded


def _sizes(code: str, at: int) -> tuple[tuple[str, ...], int]:
    if not code[at:].lstrip().startswith("["):
        return (), at
    first = code.index("[", at)
    end = closing(code, first)
    return tuple(_split(code[first + 1 : end - 1])), end


def _split(code: str) -> Iterator[str]:
    """At the commas that no bracket encloses."""
    start = at = 0
    while at < len(code):
        if code[at] == ",":
            yield code[start:at].strip()
            start = at + 1
        at = closing(code, at) if code[at] in "([{" else at + 1
    yield code[start:].strip()
