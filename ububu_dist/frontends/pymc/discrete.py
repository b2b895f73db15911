"""A PyMC model's discrete free variables: their terms, their supports, and draws from their priors."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ububu_dist.density.model import Function, Model
from ububu_dist.frontends.discrete.joint import JointModel, unbounded
from ububu_dist.frontends.discrete.ranges import ranges_within
from ububu_dist.frontends.pymc.graph import Graph, with_arrays
from ububu_dist.frontends.pymc.likelihood import is_weighted
from ububu_dist.frontends.pymc.normalised import is_discrete, is_markov_chain, is_normalised
from ububu_dist.frontends.pymc.refusals import place_of

_COUNTS = re.compile("Poisson|Binomial|Geometric")  # families with no negative values
_REMEDY = "Bound it, as with pm.Truncated(name, prior, lower=0, upper=100), or give observed= if it is known."


def terms_of(model: Any, init: Any, arrays: list[np.ndarray]) -> Function:
    """The unsummed terms of each variable and Potential, as a function of `(params, data)`."""
    variables = [*model.basic_RVs, *model.potentials]
    graphs = model.logp(variables, sum=False)
    function = with_arrays(Graph(model, _checked_by_entry(model, graphs)), init, arrays)
    names = [each.name for each in variables]
    return jax.jit(lambda params, data: dict(zip(names, function(params, data), strict=True)))


def joint_model(posterior: Model, model: Any, terms: Function) -> JointModel:
    """What `summed_out` needs, from a model whose parameters include the discrete variables."""
    workflow: Any = posterior.workflow
    observed = [each.name for each in model.observed_RVs]
    potentials = [each.name for each in model.potentials]
    weighted = {name for name in observed if is_weighted(model, name)}
    ranges = ranges_within(_bounds(model, posterior.init), posterior)

    def values_of(name: str) -> range:
        if name not in ranges:
            raise unbounded(name, _REMEDY + place_of(model[name]))
        return ranges[name]

    return JointModel(
        posterior,
        terms,
        values_of,
        workflow.drawn,
        lambda: dict.fromkeys(observed, True),
        lambda: potentials,
        weighted.__contains__,
        lambda name: is_normalised(model, model[name]),
    )


def _bounds(model: Any, init: Any) -> Function:
    """From `(params, data)` to the lower and upper bounds of each discrete variable that has them."""
    import pytensor.tensor as pt

    found = {each.name: own for each in model.free_RVs if is_discrete(each) and (own := _ends(each))}
    ends = model.replace_rvs_by_values([pt.as_tensor(each) for own in found.values() for each in own])
    graph = Graph(model, ends)

    def bounds(params: Any, _: Any) -> dict[str, Any]:
        values = graph([params[name] for name in init]) if found else []
        return {name: values[2 * at : 2 * at + 2] for at, name in enumerate(found)}

    return bounds


def _ends(variable: Any) -> Sequence[Any]:
    """The lower and the upper bounds of a variable's entries; or nothing, if its family has none."""
    import pytensor.tensor as pt

    node = variable.owner
    family = type(node.op).__name__.removesuffix("RV").lower()
    if family == "categorical" or is_markov_chain(variable):
        table = node.op.dist_params(node)[0] if family == "categorical" else node.inputs[0]
        return 0, table.shape[-1] - 1
    if family == "bernoulli":
        return 0, 1
    if family in ("binomial", "betabinomial", "hypergeometric"):
        return 0, node.op.dist_params(node)[-1 if family == "hypergeometric" else 0]
    if family == "discreteuniform":
        return node.op.dist_params(node)
    if family == "truncated":
        lower, upper = node.inputs[-2:]
        return pt.maximum(lower, 0) if _COUNTS.search(type(node.op.base_rv_op).__name__) else lower, upper
    return ()


def _checked_by_entry(model: Any, graphs: list[Any]) -> list[Any]:
    """Check the parameters of each term on their own, where those depend on a discrete variable.

    PyMC checks all of a variable's parameters at once, which would make each term depend on every entry.
    """
    import pytensor.tensor as pt
    from pymc.logprob.utils import CheckParameterValue
    from pytensor.graph.fg import FunctionGraph
    from pytensor.graph.rewriting.basic import in2out, node_rewriter
    from pytensor.graph.traversal import ancestors

    discrete = {model.rvs_to_values[each].name for each in model.free_RVs if is_discrete(each)}

    @node_rewriter([CheckParameterValue])
    def by_entry(_: Any, node: Any) -> list[Any] | None:
        term, *checks = node.inputs
        conditions = [each for check in checks for each in _conditions(check)]
        varies = [any(v.owner is None and v.name in discrete for v in ancestors([c])) for c in conditions]
        if not any(varies):
            return None
        shared = [pt.all(each) for each, own in zip(conditions, varies, strict=True) if not own]
        for each in (
            each for each, own in zip(conditions, varies, strict=True) if own and model.check_bounds
        ):
            term = pt.switch(each.all(axis=list(range(term.ndim, each.ndim))), term, -np.inf)
        return [(node.op(term, *shared) if shared else term).astype(node.outputs[0].dtype)]

    graph = FunctionGraph(outputs=graphs, clone=True, copy_inputs=False)
    in2out(by_entry, ignore_newtrees=True).rewrite(graph)
    return graph.outputs


def _conditions(check: Any) -> Iterator[Any]:
    """The arrays of conditions that must all hold for a check to pass."""
    from pytensor.tensor.basic import MakeVector, ScalarFromTensor
    from pytensor.tensor.math import All

    if check.owner and isinstance(check.owner.op, All | MakeVector | ScalarFromTensor):
        for each in check.owner.inputs:
            yield from _conditions(each)
    else:
        yield check
