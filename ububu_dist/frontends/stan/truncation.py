"""Truncations of a whole array, whose normaliser stanli drops if the array or a bound holds a parameter.

It counts the array's entries as none. With an argument as long as the array, it has no need to count them.
"""

from contextlib import suppress
from itertools import islice

import numpy as np

from ububu_dist.frontends.stan.declarations import split
from ububu_dist.frontends.stan.densities import densities
from ububu_dist.frontends.stan.library import Density, Library
from ububu_dist.frontends.stan.source import Source
from ububu_dist.frontends.stan.starts import probe_points
from ububu_dist.frontends.stan.statements import edited

_POINTS, _SAME = 20, 1e-9


def with_long_arguments(source: Source, text: str) -> str:
    """`text` is a form of the source. Stan's compiler says which argument, if any, can be made so long."""
    import stanli

    source, edits = source.reading(text), []
    for each in (each for each in densities(source, "functions", "model") if each.truncated):
        arguments = list(split(each.arguments))
        for at, argument in enumerate(arguments):
            longer = f"({argument}) + rep_vector(0, size(to_vector({each.variate})))"
            stated = ", ".join([*arguments[:at], longer, *arguments[at + 1 :]])
            edit = each.statement.span, f"{each.variate} ~ {each.law}({stated}) {each.truncated}"
            with suppress(RuntimeError):
                stanli.stan_to_mir(edited(text, [edit]))
                edits.append(edit)
                break
    return edited(text, edits)


def truncating(source: Source, library: Library) -> Library:
    """The same library if it lacks only a constant, since a stored run knows a program by its density."""
    text = str(library.recipe.program)
    if (longer := with_long_arguments(source, text)) == text:
        return library
    mended, size = Library(library.recipe._replace(program=longer)), library.model.param_unc_num()
    points = np.array(list(islice(probe_points(size), _POINTS)))
    before, after = (Density(each, 1 + size, False)(points)[0][:, 0] for each in (library, mended))
    inside = np.isfinite(before) & np.isfinite(after)
    gaps = after[inside] - before[inside]
    same = len(gaps) > 1 and np.ptp(gaps) <= _SAME * (1 + np.abs(before[inside]).min())
    return library if same else mended
