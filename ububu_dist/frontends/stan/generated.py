"""Cutting the generated quantities down to those that were asked for.

A random one is no function of the parameters, so coupled chains would not agree on it at any step size.
"""

import re
from collections.abc import Sequence

from ububu_dist.errors import InputError
from ububu_dist.frontends.stan.declarations import declarations, declared
from ububu_dist.frontends.stan.source import Source, blanked, closing
from ububu_dist.job.faults import suggest

BLOCK = "generated quantities"
_PLACEHOLDER = " int ububu_unused = 0; "
_WORD = re.compile(r"[A-Za-z]\w*")
_ASSIGNS = re.compile(r"\s*(\.?[-+*/])?=(?!=)")


def keeping(source: Source, wanted: Sequence[str]) -> str:
    """The program, with blanks for each statement of that block that `wanted` does not need."""
    known = declarations(source, BLOCK)
    for name in wanted:
        if name not in known:
            remedy = suggest(name, known) if known else "The program has none."
            raise InputError(f'generated names "{name}", which is not a generated quantity. {remedy}')
    text, needed = source.text, [span for name in wanted for span in _needed_for(source, name, set(known))]
    for span in source.statements(BLOCK):
        if span not in needed:
            text = text[: span.start] + blanked(text[span]) + text[span.stop :]
    if needed:
        return text
    # With nothing to generate, stanli would evaluate the whole density just to constrain a point.
    if (end := source.block(BLOCK).stop) < len(source.code.rstrip()):
        return text[:end] + _PLACEHOLDER + text[end:]
    return f"{text}\n{BLOCK} {{{_PLACEHOLDER}}}"


def left_out(source: Source, wanted: Sequence[str]) -> list[str]:
    return [name for name in declarations(source, BLOCK) if name not in wanted]


def _needed_for(source: Source, name: str, variables: set[str]) -> list[slice]:
    """The statements that set it, and those that set whatever they mention."""
    statements = [(span, _set_by(source.code[span]) & variables) for span in source.statements(BLOCK)]
    needed: list[slice] = []
    words = {name}
    while more := [span for span, sets in statements if sets & words and span not in needed]:
        needed += more
        for span in more:
            words.update(mentioned := _WORD.findall(source.code[span]))
            if random := [word for word in mentioned if word.endswith("_rng")]:
                raise InputError(
                    f"{source.line_at(span.start).place}: {name} needs this statement, which calls "
                    f"{random[0]}, and random quantities cannot be estimated. Take it out of generated or, "
                    "if it only shares a loop with that call, give it a loop of its own."
                )
    return needed


def _set_by(code: str) -> set[str]:
    names = {name for name, *_ in declared(code)}
    for opening in re.finditer(r"\(", code):
        if _ASSIGNS.match(code, end := closing(code, opening.start())):  # as in (a, b) = pair
            names.update(_WORD.findall(code, opening.start(), end))
    for word in _WORD.finditer(code):
        at = word.end()
        while part := re.match(r"\s*\[|\.\d+", code[at:]):
            at = closing(code, at + part.end() - 1) if part[0].endswith("[") else at + part.end()
        if _ASSIGNS.match(code, at):
            names.add(word[0])
    return names
