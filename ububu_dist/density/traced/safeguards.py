"""Rewriting a model's callbacks and `while` loops, so that they are safe to call at any point.

If one fails for a chain, that chain's values become NaN, and the other chains of the batch continue.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from ububu_dist.density.traced.callbacks import bridged
from ububu_dist.density.traced.tracing import CALLBACKS, NATIVE, Trace
from ububu_dist.density.user_code import CallbackLog

# A solver with no limit of its own would never return from a point where its equations are stiff enough.
_MOST_TRIPS = 100_000
_EQUINOX_CHECK = "branched_error_if_impl"  # the function in which Equinox, and so diffrax, raises


def safeguarded(function: Callable[..., Any], log: CallbackLog, *arguments: Any) -> Any:
    """Call `function` with these rewrites. Differentiate inside it, so custom rules are rewritten too."""
    return Trace.of(function, *arguments).rewritten(partial(_safeguard, log))(*arguments)


def with_matching_cotangents(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function(*arguments)`, allowing a custom_vjp's rule to return float32 for a float64 argument.

    Callbacks often declare float32 results, since NumPyro computes in float32 by default.
    """
    return Trace.of(function, *arguments).rewritten(_cast_cotangents)(*arguments)


def _safeguard(log: CallbackLog, equation: Any, within: tuple[str, ...]) -> Callable[..., Any] | None:
    name, params = equation.primitive.name, equation.params
    results = [variable.aval for variable in equation.outvars]
    if name in CALLBACKS and _is_equinox(params["callback"]):
        if any(jnp.issubdtype(kind.dtype, jnp.inexact) for kind in results):
            return lambda *_: [_spoilt(jnp.zeros(kind.shape, kind.dtype), True) for kind in results]
    elif name in CALLBACKS and results:
        return bridged(params["callback"], params.get("vmap_method"), results, log)
    elif name == NATIVE:
        return partial(equation.primitive.bind, **(params | {"log": log}))
    elif name == "while":
        return partial(_limited_loop, **params)
    elif name.startswith("unvmap_") and _EQUINOX_CHECK in within:  # one chain would fail them all
        return getattr(jnp, name.removeprefix("unvmap_"))
    return None


def _cast_cotangents(equation: Any, _: tuple[str, ...]) -> Callable[..., Any] | None:
    if equation.primitive.name != "custom_vjp_call" or equation.params["num_consts"]:
        return None
    kinds = [variable.aval for variable in equation.invars]

    def original(*arguments: Array) -> Any:
        return equation.primitive.bind(*arguments, **equation.primitive.get_bind_params(equation.params))

    def backward(pull_back: Any, cotangents: Any) -> tuple[Any, ...]:
        return tuple(
            each.astype(kind.dtype) if jnp.issubdtype(kind.dtype, jnp.inexact) else None
            for each, kind in zip(pull_back(cotangents), kinds, strict=True)
        )

    matching = jax.custom_vjp(original)
    matching.defvjp(partial(jax.vjp, original), backward)
    return matching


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
