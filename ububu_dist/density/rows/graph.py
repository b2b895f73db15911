"""A JAX function as a graph of operations, which can be read, rewritten and evaluated in parts."""

import itertools
import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun

from ububu_dist.density.traced.tracing import Trace

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "checkpoint": "jaxpr",
}  # and the key of each one's body
_SHORT = 64  # steps. A loop this short over long arrays, as for a polynomial, is written out step by step.
_SERIAL = itertools.count()


class NoRows(Exception):
    """The model's density cannot be computed from its rows separately. The message says why."""

    worth_saying = True


class FewRows(NoRows):
    """The model has too few rows to gain from subsampling, which is no news to its user."""

    worth_saying = False


@dataclass(eq=False)
class Traced:
    """One array in a computation: an argument, a constant, or a result of an operation on other nodes.

    Attributes:
        varies: Whether the array depends on the parameters. If not, it depends on the data alone.
        primitive: JAX's operation, or None for an argument or a constant.
        output: Which of the operation's results this array is.
        value: A constant's value.
        serial: Greater than that of each input, so it gives an order of evaluation.
    """

    shape: tuple[int, ...]
    dtype: Any
    varies: bool
    primitive: Any = None
    params: Mapping[str, Any] = field(default_factory=dict)
    inputs: tuple["Traced", ...] = ()
    output: int = 0
    value: Any = None
    serial: int = field(default_factory=_SERIAL.__next__)

    @property
    def name(self) -> str:
        return "" if self.primitive is None else self.primitive.name

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def kind(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype)

    def on(self, inputs: Sequence["Traced"]) -> "Traced":
        """The same operation on other inputs of the same shapes."""
        if tuple(inputs) == self.inputs:
            return self
        varies = any(each.varies for each in inputs)
        return Traced(self.shape, self.dtype, varies, self.primitive, self.params, tuple(inputs), self.output)

    def compute(self, inputs: Sequence[Any], **changed: Any) -> Any:
        """Apply the operation to arrays. `changed` replaces some of its parameters, such as a shape."""
        params = self.primitive.get_bind_params({**self.params, **changed})
        results = self.primitive.bind(*inputs, **params)
        return results[self.output] if self.primitive.multiple_results else results


def apply(function: Callable[..., Any], *arguments: Traced) -> Any:
    """Trace a JAX function of these nodes. Returns its results, with a node in place of each array."""
    trace = Trace.of(function, *(each.kind for each in arguments))
    return jax.tree.unflatten(trace.results, inlined(trace.program, arguments))


def inlined(program: Any, arguments: Sequence[Traced]) -> list[Traced]:
    """The results of a jaxpr as nodes. Calls of other jaxprs are replaced by their operations."""
    jaxpr = getattr(program, "jaxpr", program)
    nodes = dict(zip(jaxpr.invars, arguments, strict=True))

    def constant(variable: Any, value: Any) -> Traced:
        return Traced(variable.aval.shape, variable.aval.dtype, False, value=value)

    def read(variables: Sequence[Any]) -> list[Traced]:
        return [constant(each, each.val) if isinstance(each, Literal) else nodes[each] for each in variables]

    for variable, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
        nodes[variable] = constant(variable, value)
    for equation in jaxpr.eqns:
        inputs, primitive = tuple(read(equation.invars)), equation.primitive
        if primitive.name in _CALLS:
            results = inlined(equation.params[_CALLS[primitive.name]], inputs)
        elif primitive.name == "scan" and equation.params["length"] <= _SHORT < _longest_axis(inputs):
            results = apply(partial(_unrolled, equation), *inputs)
        else:
            varies = any(each.varies for each in inputs)
            results = [
                Traced(each.aval.shape, each.aval.dtype, varies, primitive, equation.params, inputs, output)
                for output, each in enumerate(equation.outvars)
            ]
        nodes.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _longest_axis(nodes: Sequence[Traced]) -> int:
    return max((length for node in nodes for length in node.shape), default=0)


def _unrolled(scan: Any, *inputs: Any) -> list[Any]:
    """A `scan` as a Python loop. Its inputs are constants, then the carry, then arrays to slice."""
    body, steps = scan.params["jaxpr"], list(range(scan.params["length"]))
    fixed = sum(own.ndim == each.ndim for own, each in zip(body.in_avals, inputs, strict=True))
    carried = sum(own.ndim == each.aval.ndim for own, each in zip(body.out_avals, scan.outvars, strict=True))
    carry, stacked = list(inputs[fixed - carried : fixed]), {}
    for step in steps[::-1] if scan.params["reverse"] else steps:
        results = jaxpr_as_fun(body)(
            *inputs[: fixed - carried], *carry, *(each[step] for each in inputs[fixed:])
        )
        carry, stacked[step] = results[:carried], results[carried:]
    return [*carry, *map(jnp.stack, zip(*(stacked[step] for step in steps), strict=True))]


def ancestors(outputs: Iterable[Traced], known: Container[Traced] = ()) -> list[Traced]:
    """The nodes needed to compute `outputs`, inputs first. The search does not go behind a `known` node."""
    found, waiting = set[Traced](), list(outputs)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += () if node in known else node.inputs
    return sorted(found, key=lambda node: node.serial)


def evaluate(outputs: Sequence[Traced], known: Mapping[Traced, Any]) -> list[Any]:
    """The values of `outputs`, given those of some other nodes, which must include any arguments."""
    values = dict(known)
    for node in ancestors(outputs, known):
        if node not in values:
            inputs = [values[each] for each in node.inputs]
            values[node] = node.value if node.primitive is None else node.compute(inputs)
    return [values[node] for node in outputs]


def sources(nodes: Sequence[Traced]) -> list[Traced]:
    """The same nodes, but where one shorter node determines several of them, it stands in their place."""
    # A node dominates another if every path from the parameters to that other passes through it.
    dominators: dict[Traced, set[Traced]] = {}
    for node in (node for node in ancestors(nodes) if node.varies):
        above = [dominators[each] for each in node.inputs if each.varies]
        dominators[node] = {node, *(set.intersection(*above) if above else ())}
    kept = list(nodes)
    for source in reversed(dominators):
        determined = [node for node in kept if source in dominators[node]]
        if len(determined) > 1 and source.size < sum(node.size for node in determined):
            kept = [*(node for node in kept if node not in determined), source]
    return kept


def rewritten(output: Traced, rule: Callable[[Traced], Traced]) -> Traced:
    """Replace each node that leads to `output`, inputs first, by what `rule` returns for it."""
    replaced: dict[Traced, Traced] = {}
    for node in ancestors([output]):
        replaced[node] = rule(node.on([replaced[each] for each in node.inputs]))
    return replaced[output]


def behind(node: Traced, names: Container[str]) -> Traced:
    """The first node that is reached by going back through the named operations, each of one input."""
    while node.name in names:
        node = node.inputs[0]
    return node


def scalar_value(node: Traced) -> Any:
    """The number in a node that only repeats one constant, or else None."""
    node = behind(node, ("broadcast_in_dim", "convert_element_type", "reshape", "squeeze"))
    return np.asarray(node.value).item() if node.value is not None and node.size == 1 else None
