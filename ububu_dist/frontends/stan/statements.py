"""A Stan program's simple statements, each with the loops, branches and braces around it."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ububu_dist.frontends.stan.source import Source, closing

WORD = re.compile(r"[A-Za-z]\w*")
_SPACE = re.compile(r"\s*")
_CONTROL = re.compile(r"(for|while|if)\s*(?=\()")
_ELSE = re.compile(r"\s*else\b")
_BEFORE_A_BODY = re.compile(r"(^|\))\s*$")  # other braces hold an array


class Compound(NamedTuple):
    span: slice
    head: str  # such as `for (n in 1:N)`; empty for bare braces


class Statement(NamedTuple):
    span: slice  # with its semicolon
    code: str
    outer: tuple[Compound, ...]  # the outermost first


def statements(source: Source, *blocks: str) -> Iterator[Statement]:
    """The syntax must be sound."""
    for block in blocks:
        yield from _sequence(source.code, source.block(block))


def edited(text: str, edits: Iterable[tuple[slice, str]]) -> str:
    """With each span replaced. They must not overlap."""
    for span, new in sorted(edits, key=lambda edit: -edit[0].start):
        text = text[: span.start] + new + text[span.stop :]
    return text


def _sequence(code: str, span: slice) -> list[Statement]:
    found, at = [], span.start
    while (at := _skipped(code, at)) < span.stop:
        more, at = _one(code, at)
        found += more
    return found


def _one(code: str, start: int) -> tuple[list[Statement], int]:
    """The simple statements of the one that starts here, and its end."""
    if control := _CONTROL.match(code, start):
        head = closing(code, control.end())
        inner, end = _one(code, _skipped(code, head))
        if control[1] == "if" and (otherwise := _ELSE.match(code, end)):
            more, end = _one(code, _skipped(code, otherwise.end()))
            inner += more
    else:
        head = start
        while code[head] != ";" and not (code[head] == "{" and _BEFORE_A_BODY.search(code[start:head])):
            head = closing(code, head) if code[head] in "([{" else head + 1
        if code[head] == ";":
            return [Statement(slice(start, head + 1), code[start : head + 1], ())], head + 1
        inner = _sequence(code, slice(head + 1, (end := closing(code, head)) - 1))
    around = Compound(slice(start, end), code[start:head])
    return [each._replace(outer=(around, *each.outer)) for each in inner], end


def _skipped(code: str, at: int) -> int:
    space = _SPACE.match(code, at)
    assert space is not None
    return space.end()
