"""A Stan program's normal priors with constant arguments, such as that of a non-centred hierarchy's z.

They only guide the transport, so one that is misread costs speed and cannot bias the result. A prior with a
latent scale is read from the density instead.
"""

from collections import defaultdict

from ububu_dist.frontends.stan.declarations import Blocks
from ububu_dist.frontends.stan.terms import is_density, subject
from ububu_dist.frontends.stan.tree import number, walk

Pair = tuple[float, float]


def fixed_priors(blocks: Blocks) -> dict[str, Pair]:
    """The location and scale of each unconstrained parameter whose densities are all one such normal."""
    stated, implied = (defaultdict[str | None, set](set) for _ in range(2))
    for density in filter(is_density, walk(blocks.tree.density)):
        numbers, last = tuple(map(number, density.args[1:])) or (0.0, 1.0), density.args[0]
        is_fixed = density.name in ("normal_lpdf", "std_normal_lpdf") and None not in numbers
        while last.kind == "Call" and last.args and subject(last) is None:
            last = last.args[-1]
        own = stated if last is density.args[0] else implied if density.drops_constants else defaultdict(set)
        own[subject(last)].add(numbers if is_fixed else None)
    # A parameter with no density of its own takes that of an expression whose last argument it is. Stored
    # transports were built with this rule.
    stated = implied | stated
    return {
        name: pair  # type: ignore[misc]
        for name, each in blocks.parameters.items()
        if not (each.bounds or each.is_structured) and len(stated[name]) == 1
        for pair in stated[name] - {None}
    }
