"""A PyMC model's discrete free variables: their terms, their supports, and draws from their priors."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ububu_dist.density.model import Function, Model
from ububu_dist.frontends.discrete.joint import JointModel, unbounded
from ububu_dist.frontends.pymc.graph import Graph, with_arrays
from ububu_dist.frontends.pymc.likelihood import is_weighted
from ububu_dist.frontends.pymc.normalised import is_discrete, is_markov_chain, is_normalised
from ububu_dist.frontends.pymc.refusals import place_of

_COUNTS = re.compile("Poisson|Binomial|Geometric")  # families with no negative values
_REMEDY = "Bound it, as with pm.Truncated(name, prior, lower=0, upper=100), or give observed= if it is known."


def terms_of(model: Any, init: Any, arrays: list[np.ndarray]) -> Function:
    """The unsummed terms of each variable and Potential, as a function of `(params, data)`."""
    import pytensor.tensor as pt

    variables = [*model.basic_RVs, *model.potentials]
    graphs = model.logp(variables, sum=False)
    for at, variable in enumerate(variables):
        if variable in model.free_RVs and is_markov_chain(variable):
            graphs[at] = pt.concatenate([each.ravel() for each in _addends(graphs[at])])
    function = with_arrays(Graph(model, _checked_by_entry(model, graphs)), init, arrays)
    names = [each.name for each in variables]
    return jax.jit(lambda params, data: dict(zip(names, function(params, data), strict=True)))


def joint_model(posterior: Model, model: Any, terms: Function) -> JointModel:
    """What `summed_out` needs, from a model whose parameters include the discrete variables."""
    workflow: Any = posterior.workflow
    observed = [each.name for each in model.observed_RVs]
    weighted = {name for name in observed if is_weighted(model, name)}
    return JointModel(
        posterior,
        terms,
        lambda name: _values(model, model[name], posterior.init),
        workflow.drawn,
        lambda: dict.fromkeys(observed, True),
        weighted.__contains__,
        lambda name: is_normalised(model, model[name]),
    )


def _values(model: Any, variable: Any, init: Any) -> range:
    """The integers from the least value of any entry to the greatest."""
    from pytensor.graph.traversal import ancestors

    node = variable.owner
    family = type(node.op).__name__.removesuffix("RV").lower()
    if family == "categorical" or is_markov_chain(variable):
        table = node.op.dist_params(node)[0] if family == "categorical" else node.inputs[0]
        graph = Graph(model, model.replace_rvs_by_values([table]))
        return range(jax.eval_shape(graph, list(init.values()))[0].shape[-1])
    ends: Sequence[Any] = ()
    if family == "bernoulli":
        return range(2)
    if family in ("binomial", "betabinomial", "hypergeometric"):
        ends = 0, node.op.dist_params(node)[-1 if family == "hypergeometric" else 0]
    elif family == "discreteuniform":
        ends = node.op.dist_params(node)
    elif family == "truncated":
        ends = node.inputs[-2:]
    graphs = [each for each in ends if hasattr(each, "eval")]
    if ends and set(model.free_RVs).isdisjoint(ancestors(graphs)):
        lower, upper = (each.eval(mode="FAST_COMPILE") if hasattr(each, "eval") else each for each in ends)
        lower, upper = np.min(lower), np.max(upper)
        if family == "truncated" and _COUNTS.search(type(node.op.base_rv_op).__name__):
            lower = max(lower, 0)
        if np.isfinite([lower, upper]).all():
            return range(int(np.ceil(lower)), int(upper) + 1)
    raise unbounded(variable.name, _REMEDY + place_of(variable))


def _addends(graph: Any) -> Iterator[Any]:
    """Arrays whose elements add up to the sum of a Markov chain's log density, with one for each step."""
    import pytensor.tensor as pt
    from pymc.logprob.utils import CheckParameterValue
    from pytensor.scalar.basic import Add
    from pytensor.tensor.math import Sum

    op, inputs = (graph.owner.op, graph.owner.inputs) if graph.owner else (None, [])
    if isinstance(op, CheckParameterValue):
        yield op(pt.zeros((), graph.dtype), *inputs[1:])
        yield from _addends(inputs[0])
    elif isinstance(op, Sum):
        yield inputs[0]
    elif isinstance(getattr(op, "scalar_op", None), Add) and all(
        each.broadcastable == graph.broadcastable for each in inputs
    ):
        for each in inputs:
            yield from _addends(each)
    else:
        yield graph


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
