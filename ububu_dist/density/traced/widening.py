"""Computing in float64 what JAX would compute in float32.

Even in 64-bit mode, JAX takes the logarithm or the log gamma function of an int32 in float32. Such terms read
only data, so they barely move a posterior. But with large counts they move its evidence by several nats.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from ububu_dist.density.traced.tracing import CALLBACKS, Trace, equations

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}  # the jaxpr's key
_LOOPS = ("scan", "cond")


def widened(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with each float32 value as a float64. The result must not be differentiated."""
    trace = Trace.of(function, *arguments)
    return jax.tree.unflatten(trace.results, _run(trace.program, *jax.tree.leaves(arguments)))


def has_float32(trace: Trace) -> bool:
    return any(map(_is_narrow, equations(trace.program.jaxpr)))


def _is_narrow(equation: Any) -> bool:
    return any(
        getattr(each.aval, "dtype", None) == np.float32 for each in (*equation.invars, *equation.outvars)
    )


def _wide(value: Any) -> Any:
    return jnp.asarray(value, jnp.float64) if jax.typeof(value).dtype == np.float32 else value


def _run(program: Any, *arguments: Any) -> list[Any]:
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [_wide(each.val if isinstance(each, Literal) else values[each]) for each in variables]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _applied(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def _applied(equation: Any, inputs: list[Any]) -> list[Any]:
    primitive, params = equation.primitive, equation.params
    if primitive.name in _CALLS:
        return _run(params[_CALLS[primitive.name]], *inputs)
    if primitive.name in _LOOPS:
        params = {name: _retraced(each) for name, each in params.items()}
    elif primitive.name in (*CALLBACKS, "bitcast_convert_type") or any("jaxpr" in name for name in params):
        # These operations need the dtypes that they were traced with.
        inputs = [
            jnp.asarray(each, own.aval.dtype) for each, own in zip(inputs, equation.invars, strict=True)
        ]
    else:
        is_float32 = {
            name: isinstance(each, np.dtype) and each == np.float32 for name, each in params.items()
        }
        params = {name: np.dtype(np.float64) if is_float32[name] else each for name, each in params.items()}
    results = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]


def _retraced(param: Any) -> Any:
    """Widen any jaxpr in a parameter of a `scan` or a `cond`."""
    if type(param) is tuple:
        return tuple(map(_retraced, param))
    if not hasattr(param, "in_avals"):
        return param
    kinds = [
        each.update(dtype=np.dtype(np.float64)) if each.dtype == np.float32 else each
        for each in param.in_avals
    ]
    return jax.make_jaxpr(partial(_run, param))(*kinds)
