"""Cutting the generated quantities down to those that were asked for, by slicing the program (Weiser, 1981).

A random one is no function of the parameters, so coupled chains would not agree on it at any step size.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ububu_dist.errors import InputError
from ububu_dist.frontends.stan.declarations import declarations, declared
from ububu_dist.frontends.stan.source import Source, blanked, closing
from ububu_dist.frontends.stan.statements import WORD, Statement, edited, statements
from ububu_dist.job.faults import suggest

BLOCK = "generated quantities"
# Every program ends with this one. With none, stanli would evaluate the whole density just to constrain a
# point; and where it cannot run the block, it says so only by leaving out all the names.
SENTINEL = "ububu_unused"
_ASSIGNS = re.compile(r"\s*(\.?[-+*/])?=(?!=)")
_LOOP, _JUMP = re.compile(r"(for|while)\b"), re.compile(r"(break|continue)\s*;")

Variable = tuple[str, int]  # with the place of its declaration, since two loops may use one name


class _Use(NamedTuple):
    statement: Statement
    sets: set[Variable]
    reads: set[Variable]  # with those that decide whether it runs


def keeping(source: Source, wanted: Sequence[str], random: bool = False) -> str:
    """The program, with blanks for each statement of that block that `wanted` does not need."""
    known = declarations(source, BLOCK)
    for name in wanted:
        if name not in known:
            remedy = suggest(name, known) if known else "The program has none."
            raise InputError(f'"{name}" is not a generated quantity of {source.path}. {remedy}')
    uses, needed = _uses(source), []
    for name in wanted:
        needed += (own := _needed_for(uses, (name, known[name].start)))
        if not random:
            _refuse_random(source, name, own)
    kept = {span.start for each in needed for span in (each.span, *(part.span for part in each.outer))}
    edits = {}
    for use in uses:
        for depth, span in enumerate([*(part.span for part in use.statement.outer), use.statement.span]):
            if span.start not in kept:
                # A branch must keep a statement, so an empty one stands in.
                edits[span.start] = span, blanked(source.text[span])[:-1] + " ;"[depth > 0]
                break
    end, last = source.block(BLOCK).stop, f" int {SENTINEL} = 0; "
    if end < len(source.code.rstrip()):
        return edited(source.text, [*edits.values(), (slice(end, end), last)])
    return f"{source.text}\n{BLOCK} {{{last}}}"


def _uses(source: Source) -> list[_Use]:
    places: dict[str, int] = {}  # Stan forbids shadowing, so a name's latest declaration is its own
    uses = []
    for each in statements(source, BLOCK):
        places |= (new := {name: each.span.start for name, *_ in declared(each.code)})
        sets, reads = (
            {(name, places[name]) for name in names if name in places}
            for names in (set_by(each.code), set(_words(each)) - new.keys())
        )
        uses.append(_Use(each, sets, reads))
    return uses


def _words(statement: Statement) -> list[str]:
    return WORD.findall(" ".join([statement.code, *(part.head for part in statement.outer)]))


def _needed_for(uses: list[_Use], variable: Variable) -> list[Statement]:
    """The statements that set it, those that set whatever they read, and the jumps out of their loops."""
    needed: list[Statement] = []
    read, entered = {variable}, set[int]()

    def matters(use: _Use) -> bool:
        loops = [part.span.start for part in use.statement.outer if _LOOP.match(part.head)]
        return bool(use.sets & read or (_JUMP.match(use.statement.code) and loops[-1] in entered))

    while more := [use for use in uses if use.statement not in needed and matters(use)]:
        for use in more:
            needed.append(use.statement)
            read |= use.reads
            entered |= {part.span.start for part in use.statement.outer}
    return needed


def _refuse_random(source: Source, name: str, needed: list[Statement]) -> None:
    for each in needed:
        for call in (word for word in _words(each) if word.endswith("_rng")):
            raise InputError(
                f"{source.line_at(each.span.start).place}: {name} needs this statement, which depends on "
                f"{call}, and random quantities cannot be estimated. Take it out of generated; ub.sample "
                "draws it."
            )


def set_by(code: str) -> set[str]:
    names = {name for name, *_ in declared(code)}
    for opening in re.finditer(r"\(", code):
        if _ASSIGNS.match(code, end := closing(code, opening.start())):  # as in (a, b) = pair
            names.update(WORD.findall(code, opening.start(), end))
    for word in WORD.finditer(code):
        at = word.end()
        while part := re.match(r"\s*\[|\.\d+", code[at:]):
            at = closing(code, at + part.end() - 1) if part[0].endswith("[") else at + part.end()
        if _ASSIGNS.match(code, at):
            names.add(word[0])
    return names
