"""Runs a PyMC model forwards: from posterior draws on new data, or from its prior."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.density.matching import Matched, PosteriorDraws, cannot_grow, drawn_afresh
from ububu_dist.frontends.pymc.normalised import is_discrete, is_normalised

_INDEPENDENT = "Give its entries independent priors, as in a non-centred form."


def drawn(given: Mapping[Any, np.ndarray], outputs: Sequence[Any], count: int, seed: int) -> list[np.ndarray]:
    """`count` draws of each output. `given` has that many values of some variables. The rest are drawn."""
    from pymc.pytensorf import compile as compile_graph

    draw = compile_graph(
        list(given), list(outputs), random_seed=seed, on_unused_input="ignore", allow_input_downcast=True
    )
    rows = [[np.array(each) for each in draw(*(own[at] for own in given.values()))] for at in range(count)]
    return [np.array(each) for each in zip(*rows, strict=True)]


def predictions_of(
    model: Any,
    free: Sequence[Any],
    names: Sequence[str],
    potentials: Sequence[str],
    posterior: PosteriorDraws,
    seed: int,
) -> tuple[dict[str, np.ndarray], list[Notice]]:
    """Draws of the named variables, one for each posterior draw of the `free` ones; and any warnings.

    Imputed values, and outcomes that this model leaves unobserved, are drawn afresh and returned too.
    """
    rows = [each for each in free if each.name.endswith("_unobserved") or each.name in posterior.observed]
    shapes = model.eval_rv_shapes()
    states = [each for each in free if each not in rows and is_discrete(each)]
    afresh = [each for each in states if posterior.is_of_other_rows(each.name, tuple(shapes[each.name]))]
    rows += afresh
    matched = {
        each: posterior.matched(each.name, tuple(shapes[each.name])) for each in free if each not in rows
    }
    values = {variable: each.values for variable, each in matched.items()}
    last, *seeds = np.random.SeedSequence(seed).generate_state(1 + len(matched)).tolist()
    for (variable, own), stream in zip(matched.items(), seeds, strict=True):  # parents come first
        if own.grown:
            _check_growth(model, variable, own, [*rows, *model.observed_RVs], potentials)
            others = {other: each for other, each in values.items() if other is not variable}
            values[variable] = np.where(
                own.known, own.values, *drawn(others, [variable], posterior.size, stream)
            )
    outputs = [*(model[name] for name in names), *rows]
    found = drawn(values, outputs, posterior.size, last) if outputs else []
    named = dict(zip([*names, *(each.name for each in rows)], found, strict=True))
    return named, drawn_afresh([each.name for each in afresh])


def _check_growth(
    model: Any, variable: Any, own: Matched, outcomes: Sequence[Any], potentials: Sequence[str]
) -> None:
    from pytensor.graph.traversal import ancestors

    name = variable.name
    if own.grown[-1] >= variable.ndim - (getattr(variable.owner.op, "ndim_supp", None) or 0):
        raise cannot_grow(name, "they are not independent of the fitted ones", _INDEPENDENT)
    if not is_normalised(model, variable):
        raise cannot_grow(name, "that is flat, custom or changed by a transform", _INDEPENDENT)
    for other in (other for other in potentials if variable in ancestors([model[other]], model.basic_RVs)):
        remedy = "State its prior as a distribution, and leave out any other Potential when you predict."
        raise cannot_grow(name, f'the Potential "{other}" depends on it', remedy)
    for other in set(outcomes).intersection(ancestors(variable.owner.inputs, model.basic_RVs)):
        raise cannot_grow(name, f'that depends on the outcome "{other.name}"', "Give that as pm.Data.")
