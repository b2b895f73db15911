"""Keeps the gradient finite where a term is infinite, and has no weight in the density.

An impossible value, such as an empty site with a sighting, has a log density of -inf and an infinite slope.
Its weight in the sum is 0, and JAX would multiply the two to give NaN. The same happens in the unused branch
of a switch. So an operation's slope counts as 0 wherever it overflows or is undefined.
"""

from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ububu_dist.density.traced.tracing import Trace

# The elementwise operations whose slopes have no bound
_STEEP = ("div", "exp", "expm1", "integer_pow", "lgamma", "log", "log1p", "mul", "pow", "sqrt", "square")


def with_finite_slopes(trace: Trace) -> Trace:
    """The same function, whose derivatives of every order follow the rule above."""

    def rule(equation: Any, _: tuple[str, ...]) -> Callable[..., Array] | None:
        if equation.primitive.name in _STEEP and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
            return _guarded(equation.primitive, tuple(equation.params.items()))
        return None

    return trace.rewritten(rule)


@cache
def _guarded(primitive: Any, params: tuple[tuple[str, Any], ...]) -> Callable[..., Array]:
    def plain(*point: Array) -> Array:
        return primitive.bind(*point, **dict(params))

    def slope(at: int, *point: Array) -> Array:
        def moved(value: Array) -> Array:
            return plain(*point[:at], value, *point[at + 1 :])

        return jax.jvp(moved, (point[at],), (jnp.ones_like(point[at]),))[1]

    def change(point: tuple[Array, ...], at: int, step: Array) -> Array:
        found = with_finite_slopes(Trace.of(partial(slope, at), *point))(*point)
        # NumPyro clips a probability of 0 to `tiny`, so the slope of log(tiny) must count as overflowing.
        return jnp.where(jnp.abs(found) < 1 / jnp.finfo(found.dtype).tiny, found, 0) * step

    def derivative(point: tuple[Array, ...], steps: tuple[Any, ...]) -> tuple[Array, Array]:
        moving = [(at, each) for at, each in enumerate(steps) if not isinstance(each, SymbolicZero)]
        return guarded(*point), reduce(jnp.add, (change(point, *each) for each in moving))

    guarded = jax.custom_jvp(plain)
    guarded.defjvp(derivative, symbolic_zeros=True)
    return guarded
