"""The densities that a Stan program states, by `~` or by a call such as `normal_lpdf`."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ububu_dist.frontends.stan.source import Source, closing
from ububu_dist.frontends.stan.statements import Statement, statements

CALL = re.compile(r"\b(\w+?)_lu?p([dm])f\s*(?=\()")
_TILDE = re.compile(r"~\s*(\w+)\s*(?=\()")
_RESHAPED = re.compile(r"to_\w+\s*\((.*)\)|(.*)'", re.DOTALL)
_INDEXED = re.compile(r"([A-Za-z]\w*)\s*((?:\[.*\])?)", re.DOTALL)
_DISCRETE = re.compile(
    "bernoulli|(beta_)?(neg_)?binomial|categorical|discrete_range|hypergeometric|(dirichlet_)?multinomial"
    "|ordered_|poisson|yule_simon"
)


class Density(NamedTuple):
    statement: Statement
    variate: str
    law: str
    arguments: str
    discrete: bool
    tilde: bool
    truncated: str  # such as `T[0, ];`, or empty

    def call(self, normalised: bool) -> str:
        suffix = f"l{'' if normalised else 'u'}p{'m' if self.discrete else 'd'}f"
        return f"{self.law}_{suffix}({self.variate}{' | ' * bool(self.arguments)}{self.arguments})"

    @property
    def subject(self) -> tuple[str | None, bool]:
        """The variable, if the variate is no more than that or a part of it; and whether it is the whole."""
        variate = self.variate
        while reshaped := _RESHAPED.fullmatch(variate):
            variate = "".join(reshaped.groups("")).strip()
        if not (found := _INDEXED.fullmatch(variate)):
            return None, False
        at = found.start(2)
        while variate[at:].lstrip().startswith("["):
            at = closing(variate, variate.index("[", at))
        return (found[1], not found[2]) if at == len(variate) else (None, False)


def densities(source: Source, *blocks: str) -> Iterator[Density]:
    for each in statements(source, *blocks):
        code = each.code
        if found := _TILDE.search(code):
            law, end = found[1], closing(code, found.end())
            discrete = f"{law}_lpmf" in source.code or (
                bool(_DISCRETE.match(law)) and f"{law}_lpdf" not in source.code
            )
            variate, arguments = code[: found.start()].strip(), code[found.end() + 1 : end - 1].strip()
            yield Density(each, variate, law, arguments, discrete, True, code[end:] * ("[" in code[end:]))
        for found in CALL.finditer(code):
            variate, _, arguments = code[found.end() + 1 : closing(code, found.end()) - 1].partition("|")
            yield Density(each, variate.strip(), found[1], arguments.strip(), found[2] == "m", False, "")
