"""A Stan program's text: its includes, its blocks, and the place of each line."""

import copy
import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from ububu_dist.data.source import read_bytes
from ububu_dist.data.text import decode
from ububu_dist.errors import InputError

_COMPILED = (".so", ".dylib")
_NOT_CODE = re.compile(r'//[^\n]*|/\*.*?\*/|"[^"\n]*"', re.DOTALL)
_INCLUDE = re.compile(r'#include\s*(?:"([^"\n]*)"|<([^>\n]*)>|([^\s]+?)(?=\s|//|/\*|$))')
_BLOCK = re.compile(r"\s*([a-z\s]+?)\s*\{")
_OPENING, _CLOSING = "([{", ")]}"


class Line(NamedTuple):
    text: str
    file: str
    number: int

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.number}"


class Source:
    """With its includes in place. `code` is `text` with blanks for comments and strings."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.lines = list(_expanded(path, ()))
        self.text = "\n".join(line.text for line in self.lines)
        self.code = _code(self.text)

    def reading(self, text: str) -> "Source":
        """An edited form, to be parsed. Its lines are still the original's."""
        other = copy.copy(self)
        other.text, other.code = text, _code(text)
        return other

    def line_at(self, offset: int) -> Line:
        return self.lines[self.text.count("\n", 0, offset)]

    def block(self, name: str) -> slice:
        """What lies between its braces; empty if there is no such block. The syntax must be sound."""
        at = 0
        while found := _BLOCK.match(self.code, at):
            at = closing(self.code, found.end() - 1)
            if found[1].split() == name.split():
                return slice(found.end(), at - 1)
        return slice(at, at)

    def blocks(self, *names: str) -> str:
        """A program of just these."""
        return "\n".join(f"{name} {{{self.text[self.block(name)]}}}" for name in names)


def is_compiled(path: str) -> bool:
    return path.endswith(_COMPILED)


def included_files(path: str) -> list[str]:
    return [] if is_compiled(path) else sorted({line.file for line in Source(path).lines} - {path})


def closing(code: str, at: int) -> int:
    """Just past the bracket that closes the one at `at`."""
    depth = 0
    for end in range(at, len(code)):
        depth += (code[end] in _OPENING) - (code[end] in _CLOSING)
        if depth == 0:
            return end + 1
    return len(code)


def blanked(text: str) -> str:
    return re.sub(r"[^\n]", " ", text)


def _code(text: str) -> str:
    return _NOT_CODE.sub(lambda found: blanked(found[0]), text)


def _expanded(path: str, within: tuple[str, ...]) -> Iterator[Line]:
    text = re.sub(r"\r\n?", "\n", decode(read_bytes(path), path))
    for number, (line, code) in enumerate(zip(text.split("\n"), _code(text).split("\n"), strict=True), 1):
        at = 0
        for directive in re.finditer("#include", code):
            if found := _INCLUDE.match(line, directive.start()):
                here = Line(line[at : found.start()], path, number)
                yield here
                yield from _expanded(_find("".join(found.groups("")), here, (*within, path)), (*within, path))
                at = found.end()
        yield Line(line[at:], path, number)


def _find(name: str, line: Line, within: tuple[str, ...]) -> str:
    """Beside the program, as Stan looks for it; or else beside the file that includes it."""
    folders = [os.path.dirname(file) for file in (within[0], within[-1])]
    # To Stan a leading slash means the include path, and R's packages write one.
    paths = [*(os.path.join(folder, name.lstrip("/")) for folder in folders), *[name] * os.path.isabs(name)]
    found = [path if "://" in path else os.path.normpath(path) for path in paths]
    if not (existing := [path for path in found if "://" in path or os.path.isfile(path)]):
        raise InputError(
            f'{line.place}: there is no file "{found[0]}" to include. Paths start at the program.'
        )
    if existing[0] in within:
        raise InputError(f"{line.place}: {existing[0]} comes to include itself. Remove that #include.")
    return existing[0]
