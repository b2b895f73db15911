"""Estimating a function's cost by counting its operations, which gives the same result on every machine."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.extend
import numpy as np

from ububu_dist.base.devices import CPU
from ububu_dist.density.routine import LEAST_SECONDS
from ububu_dist.density.traced.tracing import CALLBACKS, NATIVE

# Seconds on one core, in float32. Only their rough size matters.
_MULTIPLY_ADD = 2 / CPU.rate
_ELEMENT = 1.5e-10
_WHILE_TRIPS = 20
_CALLBACK = 3e-5  # the least cost of a callback. If one takes far longer, its timing is used.
# On a GPU each of these operations is one kernel, and the elementwise work before it is one more.
_UNFUSED = re.compile("dot_|conv_|gather|scatter|reduce_|arg|cum|sort|cholesky|triangular_|lu|eig")


class Operations(NamedTuple):
    """The cost of a function for one chain. `kernels` and `shared` are paid once for the whole batch."""

    seconds: float = 0.0  # on one core
    footprint: int = 0  # the elements of the largest array
    multiply_adds: float = 0.0
    moved: float = 0.0  # elements that a GPU writes to its memory, or reads from it
    kernels: float = 0.0  # that a GPU launches
    shared: float = 0.0  # elements of the matrices that all chains multiply by

    def plus(self, other: "Operations", times: float = 1) -> "Operations":
        sums = Operations._make(mine + times * theirs for mine, theirs in zip(self, other, strict=True))
        return sums._replace(footprint=max(self.footprint, other.footprint))


def count_operations(function: Callable[..., Any], point: np.ndarray, *shared: Any) -> Operations:
    """Returns the cost of `function(point, *shared)` for each additional point in a batch."""
    with jax.enable_x64(True):
        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), np.asarray(leaf).dtype), shared
        )
        jaxpr = jax.make_jaxpr(function)(point, *shapes).jaxpr
    return _count(jaxpr, {jaxpr.invars[0]})


def _count(jaxpr: Any, per_chain: set[Any]) -> Operations:
    """Count the equations that depend on the variables in `per_chain`. The batch shares the others."""
    total = Operations()
    for equation in jaxpr.eqns:
        varying = [_is_among(variable, per_chain) for variable in equation.invars]
        if not any(varying):
            continue
        per_chain.update(equation.outvars)
        size = max((math.prod(variable.aval.shape) for variable in equation.outvars), default=0)
        inner = list(jax.extend.core.jaxprs_in_params(equation.params))
        if equation.primitive.name == "scatter-add" and varying[0]:  # in place
            size = min(size, math.prod(equation.invars[2].aval.shape))
        for body in inner:
            trips = equation.params.get("length", _WHILE_TRIPS if equation.primitive.name == "while" else 1)
            total = total.plus(_count_body(body, varying, equation), trips)
        total = total.plus(_count_own(equation, varying, size, bool(inner)))
    return total


def _count_own(equation: Any, varying: list[bool], size: int, has_body: bool) -> Operations:
    name, own = equation.primitive.name, Operations(0 if has_body else _ELEMENT * size, size)
    if name in CALLBACKS or name == NATIVE:
        return own._replace(seconds=LEAST_SECONDS if name == NATIVE else _CALLBACK)
    if not _UNFUSED.match(name):
        return own
    sizes = np.array([math.prod(variable.aval.shape) for variable in equation.invars], float)
    if name in ("gather", "scatter-add"):
        sizes[0] = min(sizes[0], size)
    own = own._replace(moved=2 * (size + sizes @ varying), kernels=2)
    if name != "dot_general":
        return own
    (contracted, _), _ = equation.params["dimension_numbers"]
    length = math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
    shared = sizes.sum() - sizes @ varying
    return own._replace(seconds=_MULTIPLY_ADD * size * length, multiply_adds=size * length, shared=shared)


def _count_body(body: Any, varying: list[bool], equation: Any) -> Operations:
    if len(body.invars) != len(varying):
        return _count(body, set(body.invars))
    inputs = {variable for variable, varies in zip(body.invars, varying, strict=True) if varies}
    carried = _carried(body, equation) if equation.primitive.name == "scan" else []
    # A scan's carry may start as a constant and later depend on the chain, so repeat until none is added.
    while True:
        counted = _count(body, reached := set(inputs))
        grown = {into for into, out in zip(carried, body.outvars, strict=False) if _is_among(out, reached)}
        if grown <= inputs:
            return counted
        inputs |= grown


def _carried(body: Any, scan: Any) -> list[Any]:
    """The carry of a scan: the last inputs that it does not slice. JAX's versions mark them differently."""

    def whole(inside: list[Any], outside: list[Any]) -> list[Any]:
        return [one for one, other in zip(inside, outside, strict=True) if one.aval.ndim == other.aval.ndim]

    unsliced = whole(body.invars, scan.invars)  # the constants, then the carry
    return unsliced[len(unsliced) - len(whole(body.outvars, scan.outvars)) :]


def _is_among(variable: Any, variables: set[Any]) -> bool:
    return not isinstance(variable, jax.extend.core.Literal) and variable in variables
