"""Keeps the gradient finite where a term is infinite, and has no weight in the density.

An impossible value, such as an empty site with a sighting, has a log density of -inf and an infinite slope.
Its weight in the sum is 0, and JAX would multiply the two to give NaN. The same happens in the unused branch
of a switch. So an operation's slope counts as 0 wherever it overflows or is undefined.
"""

import math
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Literal

from ububu_dist.density.traced.tracing import Trace

# The elementwise operations whose slopes have no bound
_STEEP = ("div", "exp", "expm1", "integer_pow", "lgamma", "log", "log1p", "mul", "pow", "sqrt", "square")


def with_finite_slopes(trace: Trace) -> Trace:
    """The same function with those slopes. Its gradient may be differentiated again, in forward mode."""

    def rule(equation: Any, _: tuple[str, ...]) -> Callable[..., Array] | None:
        name, dtype = equation.primitive.name, equation.outvars and equation.outvars[0].aval.dtype
        if name not in _STEEP or not jnp.issubdtype(dtype, jnp.floating) or _is_scaling(equation):
            return None
        return _guarded(equation.primitive, tuple(equation.params.items()))

    return trace.rewritten(rule)


def _is_scaling(equation: Any) -> bool:
    """Whether an operation multiplies or divides by a finite constant other than 0."""
    factors = {"mul": equation.invars, "div": equation.invars[1:]}.get(equation.primitive.name, ())
    return any(isinstance(each, Literal) and 0 < abs(each.val) < math.inf for each in factors)


@cache
def _guarded(primitive: Any, params: tuple[tuple[str, Any], ...]) -> Callable[..., Array]:
    def plain(*point: Array) -> Array:
        return primitive.bind(*point, **dict(params))

    @partial(jax.jit, static_argnums=0, inline=True)  # so that it is traced once for each shape
    def finite_slope(at: int, *point: Array) -> Array:
        def moved(value: Array) -> Array:
            return plain(*point[:at], value, *point[at + 1 :])

        found = jax.jvp(moved, (point[at],), (jnp.ones_like(point[at]),))[1]
        # NumPyro clips a probability of 0 to `tiny`, so the slope of log(tiny) must count as overflowing.
        return jnp.where(jnp.abs(found) < 1 / jnp.finfo(found.dtype).tiny, found, 0)

    def derivative(point: tuple[Array, ...], steps: tuple[Any, ...]) -> tuple[Array, Array]:
        moving = [(at, each) for at, each in enumerate(steps) if not isinstance(each, SymbolicZero)]
        return guarded(*point), reduce(jnp.add, (finite_slope(at, *point) * step for at, step in moving))

    guarded = jax.custom_jvp(plain)
    guarded.defjvp(derivative, symbolic_zeros=True)
    return guarded
