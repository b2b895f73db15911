"""A Stan program's text, with its includes expanded, and the lines that error messages point to."""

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


class Line(NamedTuple):
    text: str
    file: str
    number: int

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.number}"


class Source:
    """A program with its includes expanded. `code` is `text` with blanks for comments and strings."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.lines = list(_expanded(path, ()))
        self.text = "\n".join(line.text for line in self.lines)
        self.code = _code(self.text)

    def lines_with(self, name: str, block: str, then: str = "") -> list[Line]:
        """The lines that contain `name` followed by the pattern `then`, from the start of a block onwards.

        The compiler's tree has no line numbers. A name's first line is the one that declares it.
        """
        start = re.search(r"(^|})\s*" + r"\s+".join(block.split()) + r"\s*{", self.code)
        found = re.compile(rf"\b{name}\b{then}").finditer(self.code, start.end() if start else 0)
        return [self.lines[self.code.count("\n", 0, each.start())] for each in found]


def is_compiled(path: str) -> bool:
    return path.endswith(_COMPILED)


def included_files(path: str) -> list[str]:
    """The paths of all the files that the program at `path` includes."""
    return [] if is_compiled(path) else sorted({line.file for line in Source(path).lines} - {path})


def _code(text: str) -> str:
    return _NOT_CODE.sub(lambda found: re.sub(r"[^\n]", " ", found[0]), text)


def _expanded(path: str, within: tuple[str, ...]) -> Iterator[Line]:
    text = re.sub(r"\r\n?", "\n", decode(read_bytes(path), path))
    for space in re.finditer(r"[^\S\x00-\x7f]", _code(text)):  # such as a no-break space, copied from a page
        text = f"{text[: space.start()]} {text[space.end() :]}"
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
    """Find an included file: beside the program, as Stan does, or else beside the file that includes it."""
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
