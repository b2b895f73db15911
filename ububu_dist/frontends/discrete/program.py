"""Rewrites the operations that read discrete parameters, so that they can be analysed and differentiated."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal
from jax.interpreters.partial_eval import dce_jaxpr

from ububu_dist.density.traced.tracing import Trace

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr"}  # the jaxpr's key
_CUSTOM = ("custom_jvp_call", "custom_vjp_call")
_SINGULAR = ("xlogy", "xlog1py")  # their own derivatives are NaN where the logarithm is infinite

# Takes the continuous parameters, the discrete ones and the data.
Joint = Callable[[Any, Mapping[str, Any], Any], Any]


def rewritten(function: Joint, params: Any, values: Any, data: Any, *, keep_rules: bool = True) -> Trace:
    """The trace of `function(params, values, data)`, with the operations that read `values` made plain.

    Calls are inlined, and a `scan` computes its steps at once where it can.

    Args:
        function: A function of the continuous parameters, the discrete ones and the data.
        params: The continuous parameters.
        values: The discrete parameters.
        data: The data.
        keep_rules: False also inlines the functions that have their own derivatives.
    """
    trace = Trace.of(function, params, values, data)
    parts = zip((params, values, data), (False, True, False), strict=True)
    marked = [mark for part, mark in parts for _ in jax.tree.leaves(part)]

    def plain(*arguments: Any) -> Any:
        results = _run(trace.program, marked, keep_rules, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(trace.results, results)

    return Trace.of(plain, params, values, data)


def sources(function: Joint, params: Any, values: Mapping[str, Any], data: Any) -> dict[str, frozenset[str]]:
    """For each of the function's named results, the names of the `params` and `values` that it reads."""
    trace = rewritten(function, params, values, data, keep_rules=False)
    jaxpr = trace.program.jaxpr
    names = [path[1].key for path, _ in jax.tree.flatten_with_path((params, values))[0]]
    read = {variable: frozenset([name]) for variable, name in zip(jaxpr.invars, names, strict=False)}

    def union(variables: Sequence[Any]) -> frozenset[str]:
        return frozenset().union(*(read.get(each, ()) for each in variables if not isinstance(each, Literal)))

    for equation in jaxpr.eqns:
        read.update(dict.fromkeys(equation.outvars, union(equation.invars)))
    results = jax.tree.unflatten(trace.results, jaxpr.outvars)
    return {name: union(jax.tree.leaves(each)) for name, each in results.items()}


def _run(program: Any, marked: Sequence[bool], keep_rules: bool, *arguments: Any) -> list[Any]:
    """Evaluate a closed jaxpr. `marked` says which arguments depend on a discrete parameter."""
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))
    reached = {variable for variable, mark in zip(jaxpr.invars, marked, strict=True) if mark}

    def read(variables: Sequence[Any]) -> list[Any]:
        return [each.val if isinstance(each, Literal) else values[each] for each in variables]

    for equation in jaxpr.eqns:
        own = [not isinstance(each, Literal) and each in reached for each in equation.invars]
        results = _applied(equation, own, keep_rules, read(equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
        reached.update(equation.outvars if any(own) else ())
    return read(jaxpr.outvars)


def _applied(equation: Any, marked: list[bool], keep_rules: bool, inputs: list[Any]) -> list[Any]:
    primitive, params = equation.primitive, equation.params
    name = primitive.name if any(marked) else None
    if name in _CALLS:
        return _run(params[_CALLS[name]], marked, keep_rules, *inputs)
    if name in _CUSTOM and (not keep_rules or params["call_jaxpr"].jaxpr.debug_info.func_name in _SINGULAR):
        return _run(params["call_jaxpr"], marked, keep_rules, *inputs)
    if name == "scan" and params["length"]:
        return _at_once(equation, keep_rules, inputs)
    results = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]


def scan_carries(scan: Any) -> slice:
    """The positions of the carries among a `scan`'s inputs. Constants come before them, and rows after."""
    body = scan.params["jaxpr"].jaxpr

    def unsliced(inside: Sequence[Any], outside: Sequence[Any]) -> int:
        return sum(one.aval.ndim == other.aval.ndim for one, other in zip(inside, outside, strict=True))

    end = unsliced(body.invars, scan.invars)
    return slice(end - unsliced(body.outvars, scan.outvars), end)


def _at_once(scan: Any, keep_rules: bool, inputs: list[Any]) -> list[Any]:
    """The results of a `scan`, with a loop only for each carry that depends on its own earlier values."""
    body, length, order = scan.params["jaxpr"], scan.params["length"], -1 if scan.params["reverse"] else 1
    jaxpr, carries = body.jaxpr, scan_carries(scan)
    start, end, count = carries.start, carries.stop, carries.stop - carries.start
    first, rows = [jnp.asarray(each) for each in inputs[start:end]], [each[::order] for each in inputs[end:]]

    def step(carry: list[Any], row: list[Any]) -> list[Any]:
        return _run(body, [True] * len(inputs), keep_rules, *inputs[:start], *carry, *row)

    def parents(at: int) -> set[int]:
        used = dce_jaxpr(jaxpr, [place == at for place in range(len(jaxpr.outvars))])[1]
        return {place for place in range(count) if used[start + place]}

    def looped(at: int) -> Any:
        if _is_counter(jaxpr, jaxpr.invars[start + at], jaxpr.outvars[at]):
            return first[at] + jnp.arange(length, dtype=first[at].dtype)
        return lax.scan(lambda carry, row: (step(carry, row)[:count], carry[at]), first, rows, length)[1]

    # Each carry as it enters each step. One that is not yet known is read only by results that are dropped.
    entering = [jnp.broadcast_to(each, (length, *each.shape)) for each in first]
    steps = jax.vmap(step, axis_size=length)
    waiting = {at: parents(at) for at in range(count)}
    while waiting:
        if ready := [at for at, own in waiting.items() if not own & waiting.keys()]:
            leaving = steps(entering, rows)
            found = {at: jnp.concatenate([first[at][None], leaving[at][:-1]]) for at in ready}
        else:
            recursive = [at for at, own in waiting.items() if at in own] or list(waiting)
            found = {at: looped(at) for at in recursive}
        for at, value in found.items():
            entering[at] = value
            del waiting[at]
    results = steps(entering, rows)
    return [*(each[-1] for each in results[:count]), *(each[::order] for each in results[count:])]


def _is_counter(jaxpr: Any, before: Any, after: Any) -> bool:
    """Whether a scalar carry is an integer that grows by 1 at each step."""
    return not before.aval.ndim and any(
        each.primitive.name == "add"
        and each.outvars[0] is after
        and each.invars[0] is before
        and isinstance(each.invars[1], Literal)
        and each.invars[1].val == 1
        and jnp.issubdtype(before.aval.dtype, jnp.integer)
        for each in jaxpr.eqns
    )
