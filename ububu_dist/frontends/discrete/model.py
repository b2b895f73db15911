"""Turns a model with discrete parameters into a model of its continuous ones."""

from collections import OrderedDict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from ububu_dist.data.table import listed
from ububu_dist.density.labels import labels_for
from ububu_dist.density.model import Function, Model
from ububu_dist.density.traced.placement import on_host
from ububu_dist.density.traced.tracing import pruned
from ububu_dist.density.user_code import call
from ububu_dist.frontends.discrete.joint import JointModel, UnsummableError, discrete_part, split_function
from ububu_dist.frontends.discrete.marginal import summed_density
from ububu_dist.frontends.discrete.program import Joint, sources
from ububu_dist.frontends.discrete.sweeps import Support
from ububu_dist.frontends.discrete.workflow import SummedWorkflow, probability_name, value_axis


def summed_out(joint: JointModel) -> Model:
    """The posterior of the continuous parameters, which reports `P(z)` in place of each discrete `z`.

    A discrete variable that no other term reads, such as a missing count, is left out of the density.

    Raises:
        UnsummableError: The model has no continuous parameter, or a discrete one cannot be summed out.
    """
    model, data = joint.model, joint.model.data
    assert model.observables is not None
    discrete = discrete_part(model.init)
    init = _without(model.init, discrete)
    if not init:
        raise UnsummableError(
            f"Every parameter is discrete: {listed(list(discrete))}. Give the model a continuous parameter, "
            "or compute its posterior exactly by listing the values."
        )
    with on_host():
        read = sources(split_function(joint.terms, model.init), init, discrete, data)
        leaves = _leaves(list(discrete), read, list(filter(joint.is_weighted, discrete)))
        supports = {
            name: Support(each.shape, joint.values_of(name))
            for name, each in discrete.items()
            if name not in leaves
        }
        marginal = summed_density(_part(joint.terms, model.init, leaves), supports, init, data)
        random = _reading(model.observables, model, init)
        priors = model.priors and _part(model.priors, model.init, _reading(model.priors, model, init))
        shapes = jax.eval_shape(model.observables, model.init, data)
    outputs = _part(model.observables, model.init, random)
    reported = [name for name in supports if name in shapes]
    if not reported and len(random) == len(shapes):
        raise UnsummableError(
            f"All the quantities to report, {listed(random)}, are random given the continuous parameters. "
            "Report a parameter too."
        )

    def observables(params: Any, data: Any) -> Any:
        found = marginal.probabilities(params, data) if reported else {}
        own = {probability_name(name): found[name] for name in reported}
        return OrderedDict(outputs(params, {}, data), **own)

    dependent = [name for name, own in read.items() if name not in discrete and own & supports.keys()]
    return replace(
        model,
        logdensity=jax.jit(lambda params, data: pruned(marginal.log_density, params, data)),
        init=init,
        observables=jax.jit(observables),
        probabilities=list(map(probability_name, reported)),
        gradient=None,
        priors=priors and jax.jit(lambda params, data: priors(params, {}, data)),
        start_from=_continuous_start(model.start_from, list(discrete)),
        notes=(*model.notes, *_notes(reported, [name for name in random if name not in reported])),
        workflow=SummedWorkflow(joint, marginal, leaves, random, dependent),
        **_labelled(model, {name: supports[name] for name in reported}, shapes),
    )


def _without(named: Any, names: Collection[str]) -> Any:
    return type(named)((name, each) for name, each in named.items() if name not in names)


def _part(function: Function, init: Mapping[str, Any], dropped: Collection[str]) -> Joint:
    """As `split_function`, without the results named in `dropped`."""
    whole = split_function(function, init)
    return lambda *arguments: _without(whole(*arguments), dropped)


def _reading(function: Function, model: Model, init: Any) -> list[str]:
    """The names of the function's results that depend on a discrete parameter."""
    discrete = discrete_part(model.init)
    read = sources(split_function(function, model.init), init, discrete, model.data)
    return [name for name, own in read.items() if own & discrete.keys()]


def _leaves(
    discrete: Sequence[str], read: Mapping[str, frozenset[str]], weighted: Sequence[str]
) -> list[str]:
    """The discrete variables that only their own terms, and those of other such variables, read.

    Their probabilities add up to 1, so they can be left out. That does not hold for the `weighted` ones.
    """
    needed = set(weighted)
    waiting = [name for name in read if name in needed or name not in discrete]
    while waiting:
        found = read[waiting.pop()].intersection(discrete) - needed
        needed |= found
        waiting += found
    return [name for name in discrete if name not in needed]


def _continuous_start(start_from: Function | None, discrete: Sequence[str]) -> Function | None:
    if start_from is None:
        return None
    return lambda given, key, data: _without(call(partial(start_from, given), key, data), discrete)


def _labelled(model: Model, supports: Mapping[str, Support], shapes: Any) -> dict[str, Any]:
    """The model's `labels`, `dims` and `coords`, with those of each `P(z)`."""
    labels, dims, coords, usual = (
        dict(model.labels),
        dict(model.dims),
        dict(model.coords),
        model.workflow.axes(),
    )
    for name, (shape, values) in supports.items():
        own = model.labels.get(name) or labels_for({}, (), shapes[name].shape)
        axes = (*(model.dims.get(name) or usual.get(name, ())), *[None] * len(shape))[: len(shape)]
        labels[probability_name(name)] = [*own, list(map(str, values))]
        dims[probability_name(name)] = (*axes, value_axis(name))
        coords[value_axis(name)] = np.array(values).tolist()
    return {"labels": labels, "dims": dims, "coords": coords}


def _notes(summed: list[str], random: list[str]) -> list[str]:
    notes = []
    if summed:
        notes.append(
            f"Summed out the discrete {listed(summed)}. {probability_name(summed[0])} holds the posterior "
            "probability of each value."
        )
    if random:
        notes.append(
            f"Only ub.sample reports {listed(random)}: a quantity that depends on a discrete variable is "
            "drawn afterwards, and cannot be estimated."
        )
    return notes
