"""Rewriting a model's callbacks and open-ended loops, so that any chain may call them at any point.

Where one fails, that chain's values become NaN, and the chains beside it go on.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from ububu_dist.models.callbacks import CallbackLog, bridged
from ububu_dist.models.tracing import CALLBACKS, Trace

# A solver with no limit of its own would never return from a point where its equations are stiff enough.
_MOST_TRIPS = 100_000
_EQUINOX_CHECK = "branched_error_if_impl"  # the function in which Equinox, and so diffrax, raises


def safeguarded(function: Callable[..., Any], log: CallbackLog, *arguments: Any) -> Any:
    """`function(*arguments)`. Take any gradient inside `function`, since its custom rules need this too."""
    trace = Trace.of(function, *arguments)
    return trace._replace(program=_rewritten(trace.program, log, False))(*arguments)


def _rewritten(value: Any, log: CallbackLog, checking: bool) -> Any:
    """`value` is a program, or a parameter of one of its equations."""
    if isinstance(value, ClosedJaxpr):
        return value.replace(jaxpr=_rewritten(value.jaxpr, log, checking))
    if isinstance(value, Jaxpr):
        return value.replace(eqns=[_equation(each, log, checking) for each in value.eqns])
    if type(value) is tuple:
        return tuple(_rewritten(each, log, checking) for each in value)
    return value


def _equation(equation: Any, log: CallbackLog, checking: bool) -> Any:
    name, results = equation.primitive.name, [variable.aval for variable in equation.outvars]
    checking = checking or equation.params.get("name") == _EQUINOX_CHECK
    params = {key: _rewritten(value, log, checking) for key, value in equation.params.items()}
    substitute: Callable[..., Any]
    if name in CALLBACKS and _is_equinox(params["callback"]):
        if not any(jnp.issubdtype(kind.dtype, jnp.inexact) for kind in results):
            return equation
        substitute = lambda *_: [_spoilt(jnp.zeros(kind.shape, kind.dtype), True) for kind in results]  # noqa: E731
    elif name in CALLBACKS and results:
        substitute = bridged(params["callback"], params.get("vmap_method"), results, log)
    elif name == "while":
        substitute = partial(_limited_loop, **params)
    elif checking and name.startswith("unvmap_"):  # it would spread one chain's failure to the whole batch
        substitute = getattr(jnp, name.removeprefix("unvmap_"))
    else:
        return equation.replace(params=params)
    (call,) = jax.make_jaxpr(jax.jit(substitute))(*(variable.aval for variable in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _is_equinox(callback: Any) -> bool:
    return str(getattr(getattr(callback, "callback_func", None), "__module__", "")).startswith("equinox.")


def _limited_loop(
    *operands: Array, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
) -> list[Array]:
    going = partial(jaxpr_as_fun(cond_jaxpr), *operands[:cond_nconsts])
    step = partial(jaxpr_as_fun(body_jaxpr), *operands[cond_nconsts : cond_nconsts + body_nconsts])
    trips, state = lax.while_loop(
        lambda carry: going(*carry[1])[0] & (carry[0] < _MOST_TRIPS),
        lambda carry: (carry[0] + 1, step(*carry[1])),
        (jnp.int32(0), list(operands[cond_nconsts + body_nconsts :])),
    )
    return [_spoilt(value, trips >= _MOST_TRIPS) for value in state]


def _spoilt(value: Array, failed: Any) -> Array:
    return jnp.where(failed, jnp.nan, value) if jnp.issubdtype(value.dtype, jnp.inexact) else value
