"""A PyMC model's log likelihood term by term, and its density without some of those terms."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ububu_dist.density.model import Model
from ububu_dist.density.traced.placement import on_host
from ububu_dist.density.workflow import Observations
from ububu_dist.errors import InputError
from ububu_dist.frontends.observations import masking, scoring
from ububu_dist.frontends.pymc.angles import Turn
from ububu_dist.frontends.pymc.graph import Graph, own_gradient, with_arrays
from ububu_dist.frontends.pymc.likelihood import has_gaps_within_rows, pointwise


def observations_of(
    posterior: Model,
    model: Any,
    free: Sequence[Any],
    observed: Sequence[str],
    others: Sequence[str],
    turn: Turn,
) -> Observations:
    """The observations of a posterior, with no warnings.

    Args:
        posterior: What `from_pymc` returned.
        model: The PyMC model.
        free: Its free variables.
        observed: The names of the variables whose terms are the observations.
        others: The names of the Potentials that stay in every density.
        turn: The posterior's change of variables for angles.
    """
    import pytensor.tensor as pt

    for name in (name for name in observed if has_gaps_within_rows(model[name])):
        raise InputError(
            f'"{name}" has rows with missing entries, which PyMC imputes in one term with the observed '
            "entries, so such a row cannot be held out. Leave out those rows."
        )
    values, init, arrays = [model.rvs_to_values[each] for each in free], posterior.init, list(posterior.data)
    terms = [model.logp([model[name]], sum=False)[0] for name in observed]
    masks = [pt.tensor(dtype="bool", shape=(None,) * each.ndim) for each in terms]
    rest = model.logp([*free, *(model[name] for name in others)])
    total = rest + sum(pt.switch(mask, each, 0).sum() for mask, each in zip(masks, terms, strict=True))

    def joined(params: Any, masks: Any) -> OrderedDict[Any, Any]:
        return OrderedDict(enumerate([*params.values(), *masks]))

    with on_host():
        graphs = [pointwise(model, name)[0] for name in observed]
        scores = with_arrays(Graph(model, graphs, values), init, arrays)
        shapes = jax.eval_shape(scores, init, arrays)
        counted = {name: np.ones(each.shape, bool) for name, each in zip(observed, shapes, strict=True)}
        inputs, at = [*values, *masks], joined(init, counted.values())
        density = with_arrays(Graph(model, [total], inputs), at, arrays)
        slopes = posterior.gradient and own_gradient(total, model, inputs, at, arrays)

    def named_scores(params: Any, data: Any) -> dict[str, Any]:
        return dict(zip(observed, scores(turn(params), data), strict=True))

    logdensity = turn.density(lambda params, data: density(joined(params, data[1]), data[0])[0])
    gradient = turn.gradient(slopes and (lambda params, data: slopes(joined(params, data[1]), data[0])))
    return Observations(
        scoring(posterior, named_scores, arrays, counted, {**model.named_vars_to_dims, **posterior.dims}),
        masking(posterior, arrays, counted, logdensity=jax.jit(logdensity), gradient=gradient),
        (),
    )
