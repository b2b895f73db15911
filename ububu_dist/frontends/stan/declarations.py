"""The variables that a block of a Stan program declares, with their sizes as Stan expressions."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ububu_dist.frontends.stan.source import Line, Source, closing
from ububu_dist.frontends.stan.statements import statements

_SQUARE = ("cov_matrix", "corr_matrix", "cholesky_factor_cov", "cholesky_factor_corr")
_TYPE = re.compile(
    r"\s*(int|real|complex|tuple|simplex|\w*ordered|\w*vector|\w*matrix|cholesky_factor_\w+)\b(?=[\s<\[(])\s*"
)
_ARRAY = re.compile(r"array\s*(?=\[)")


class Declaration(NamedTuple):
    name: str
    kind: str  # such as int, simplex or matrix
    sizes: tuple[str, ...]
    bounds: Mapping[str, str]  # any of lower, upper, offset and multiplier
    line: Line
    start: int  # of its statement, in the source

    @property
    def is_plain(self) -> bool:
        """An array of real or whole numbers, with just those sizes."""
        return not self.kind.startswith(("complex", "tuple"))


def declarations(source: Source, block: str) -> dict[str, Declaration]:
    return {
        name: Declaration(name, kind, sizes, bounds, source.line_at(each.span.start), each.span.start)
        for each in statements(source, block)
        if not each.outer
        for name, kind, sizes, bounds in declared(each.code)
    }


def declared(code: str) -> Iterator[tuple[str, str, tuple[str, ...], Mapping[str, str]]]:
    """The first fields of a `Declaration`, for each variable that one statement declares."""
    outer, at = _sizes(code, found.end()) if (found := _ARRAY.match(code)) else ((), 0)
    if not (found := _TYPE.match(code, at)):
        return
    kind, at = found[1], found.end()
    bounds = {}
    if code[at] == "(":
        at = closing(code, at)
    elif code[at] == "<":
        while code[at] != ">":
            at = closing(code, at) if code[at] in "([{" else at + 1
        pairs = (part.partition("=") for part in split(code[found.end() + 1 : at]))
        bounds, at = {key.strip(): value.strip() for key, _, value in pairs}, at + 1
    inner, at = _sizes(code, at)
    inner *= 2 if kind in _SQUARE and len(inner) == 1 else 1
    for part in split(code[at:]):
        if name := re.match(r"\s*([A-Za-z]\w*)\s*($|[=;])", part):
            yield name[1], kind, outer + inner, bounds


def _sizes(code: str, at: int) -> tuple[tuple[str, ...], int]:
    if not code[at:].lstrip().startswith("["):
        return (), at
    first = code.index("[", at)
    end = closing(code, first)
    return tuple(split(code[first + 1 : end - 1])), end


def split(code: str) -> Iterator[str]:
    """At the commas that no bracket encloses."""
    start = at = 0
    while at < len(code):
        if code[at] == ",":
            yield code[start:at].strip()
            start = at + 1
        at = closing(code, at) if code[at] in "([{" else at + 1
    yield code[start:].strip()
