"""The normal priors with fixed numbers that a Stan program states, as for the z of a non-centred hierarchy.

They only guide the transport, so one that is misread costs speed and cannot bias the result. A prior with a
latent scale is read from the density instead.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping

from ububu_dist.frontends.stan.declarations import Declaration
from ububu_dist.frontends.stan.source import Source, closing

_NUMBER = r"\s*(-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_VARIATE = r"(?:to_\w+\s*\(\s*)?(?P<name>[A-Za-z]\w*)\s*(?:\[[^;~|]*?\])?\s*\)??\s*"
_TILDE = re.compile(rf"{_VARIATE}~\s*(?P<law>\w+)\s*(?P<call>\()")
_DENSITY = re.compile(rf"\b(?P<law>\w+?)_lu?pdf\s*(?P<call>\()\s*{_VARIATE}[|)]")
_UNCONSTRAINED = ("real", "vector", "row_vector", "matrix")

Pair = tuple[float, float]


def fixed_priors(source: Source, parameters: Mapping[str, Declaration]) -> dict[str, Pair]:
    """The location and scale of each unconstrained parameter on which all its statements agree."""
    stated: dict[str, set[Pair | None]] = defaultdict(set)
    for name, pair in _statements(source.code[source.block("parameters").stop : source.block("model").stop]):
        stated[name].add(pair)
    return {
        name: pair
        for name, declaration in parameters.items()
        if declaration.kind in _UNCONSTRAINED and not declaration.bounds and len(stated[name]) == 1
        for pair in stated[name]
        if pair is not None
    }


def _statements(code: str) -> Iterator[tuple[str, Pair | None]]:
    for found in (*_TILDE.finditer(code), *_DENSITY.finditer(code)):
        arguments = code[found.end("call") : closing(code, found.start("call")) - 1].rpartition("|")[2]
        numbers = re.fullmatch(f"{_NUMBER},{_NUMBER}", arguments) if found["law"] == "normal" else None
        pair = (float(numbers[1]), float(numbers[2])) if numbers else None
        yield found["name"], (0.0, 1.0) if found["law"] == "std_normal" else pair
