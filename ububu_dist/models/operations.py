"""The operations of a function of one point, counted so that its cost is the same on every machine."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.extend
import numpy as np

from ububu_dist.models.tracing import CALLBACKS

# Seconds on one core, in float32. Only their rough size matters.
_MULTIPLY_ADD = 2.5e-11
_ELEMENT = 1.5e-10
_WHILE_TRIPS = 20
_CALLBACK = 3e-5


class Operations(NamedTuple):
    seconds: float
    footprint: int  # the elements of the largest array


def count_operations(function: Callable[..., Any], point: np.ndarray, *shared: Any) -> Operations:
    """Of `function(point, *shared)`, for each further point of a batch."""
    with jax.enable_x64(True):
        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), np.asarray(leaf).dtype), shared
        )
        jaxpr = jax.make_jaxpr(function)(point, *shapes).jaxpr
    return Operations(*_count(jaxpr, {jaxpr.invars[0]}))


def _count(jaxpr: Any, per_chain: set[Any]) -> tuple[float, int]:
    """Seconds and footprint of the equations that depend on the chain. The batch shares the others."""
    seconds, footprint = 0.0, 0
    for equation in jaxpr.eqns:
        varying = [_is_among(variable, per_chain) for variable in equation.invars]
        if not any(varying):
            continue
        per_chain.update(equation.outvars)
        size = max((math.prod(variable.aval.shape) for variable in equation.outvars), default=0)
        footprint = max(footprint, size)
        inner = list(jax.extend.core.jaxprs_in_params(equation.params))
        for body in inner:
            trips = equation.params.get("length", _WHILE_TRIPS if equation.primitive.name == "while" else 1)
            body_seconds, body_footprint = _count_body(body, varying, equation)
            seconds, footprint = seconds + trips * body_seconds, max(footprint, body_footprint)
        if equation.primitive.name == "dot_general":
            (contracted, _), _ = equation.params["dimension_numbers"]
            seconds += (
                _MULTIPLY_ADD * size * math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
            )
        elif equation.primitive.name in CALLBACKS:
            seconds += _CALLBACK
        elif not inner:
            seconds += _ELEMENT * size
    return seconds, footprint


def _count_body(body: Any, varying: list[bool], equation: Any) -> tuple[float, int]:
    if len(body.invars) != len(varying):
        return _count(body, set(body.invars))
    inputs = {variable for variable, varies in zip(body.invars, varying, strict=True) if varies}
    carried = _carried(body, equation) if equation.primitive.name == "scan" else []
    # A loop's sum comes to depend on the chain though it starts as a constant; its counter never does.
    while True:
        counted = _count(body, reached := set(inputs))
        grown = {into for into, out in zip(carried, body.outvars, strict=False) if _is_among(out, reached)}
        if grown <= inputs:
            return counted
        inputs |= grown


def _carried(body: Any, scan: Any) -> list[Any]:
    """Told by their shapes, since JAX's versions describe them differently: a scan slices the others."""

    def whole(inside: list[Any], outside: list[Any]) -> list[Any]:
        return [one for one, other in zip(inside, outside, strict=True) if one.aval.ndim == other.aval.ndim]

    unsliced = whole(body.invars, scan.invars)  # the constants, then the carry
    return unsliced[len(unsliced) - len(whole(body.outvars, scan.outvars)) :]


def _is_among(variable: Any, variables: set[Any]) -> bool:
    return not isinstance(variable, jax.extend.core.Literal) and variable in variables
