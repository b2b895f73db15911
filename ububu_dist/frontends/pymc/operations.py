"""JAX versions of the operations that common PyMC models need, and that PyMC's JAX back end lacks."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy import special

_NUDGE = 2e-3  # the step of a finite difference in a shape parameter, in sds. It gives about 9 digits.
_DIFFERENCE = ((1, 2 / 3), (-1, -2 / 3), (2, -1 / 12), (-2, 1 / 12))  # (offset, weight), of order 4
_TERMS, _TERMS_PER_SD = 128, 4  # so that the terms that are summed reach at least 8 sds either way
_SERIES_FROM, _SERIES_TERMS = {4: 8.0, 8: 25.0}, 8  # where erfcx's series is exact, by a float's bytes


def register_operations() -> None:
    from pymc.distributions.dist_math import SplineWrapper
    from pytensor.link.jax.dispatch import jax_funcify
    from pytensor.scalar import math

    forms = {
        math.Erfcx: erfcx,  # truncated, censored and skew normals
        math.Erfcinv: lambda x: -special.ndtri(x / 2) / 2**0.5,
        math.BetaInc: betainc,  # hurdles, and the distribution functions of Student's t and counts
        math.Ive: ive,  # periodic Gaussian processes
    }
    for operation, form in forms.items():
        jax_funcify.register(operation, lambda op, form=form, **_: form)
    jax_funcify.register(SplineWrapper, _interpolation)


def _as_reals(*arguments: Any) -> list[Array]:
    return [each.astype(jnp.result_type(float)) for each in jnp.broadcast_arrays(*arguments)]


def erfcx(x: Any) -> Array:
    """exp(x²) erfc(x). JAX's is 0 where erfc has underflowed and its asymptotic series is not yet used."""
    (x,) = _as_reals(x)
    switch = _SERIES_FROM[x.dtype.itemsize]
    far = jnp.maximum(x, switch)
    series = reduce(
        lambda rest, n: 1 - (n - 0.5) / far**2 * rest, range(_SERIES_TERMS, 0, -1), jnp.ones_like(x)
    )
    # The slope overflows below this, where PyMC does not use the value. It must not make the gradient NaN.
    lowest = -np.sqrt(np.log(np.finfo(x.dtype).max / 1e3)).item()
    near = special.erfcx(jnp.where((x > switch) | (x < lowest), switch, x))
    return jnp.where(x > switch, series / far / np.pi**0.5, jnp.where(x < lowest, jnp.inf, near))


def betainc(a: Any, b: Any, x: Any) -> Array:
    """The regularised incomplete beta function, with the derivatives in a and b that JAX's lacks."""
    return _betainc(*_as_reals(a, b, x))


@jax.custom_jvp
def _betainc(a: Array, b: Array, x: Array) -> Array:
    return special.betainc(a, b, x)


def _betainc_slope(point: tuple[Array, ...], direction: tuple[Any, ...]) -> tuple[Array, Array]:
    a, b, x = point
    value, inside = _betainc(a, b, x), (x > 0) & (x < 1)
    x = jnp.where(inside, x, 0.5)

    def in_shape(shape: Array, at: Callable[[Array], Array]) -> Array:
        step = _NUDGE * jnp.minimum(shape, jnp.sqrt(shape))
        return sum((weight * at(shape + place * step) for place, weight in _DIFFERENCE), 0 * step) / step

    slopes = (
        lambda: in_shape(a, lambda moved: _betainc(moved, b, x)),
        lambda: in_shape(b, lambda moved: _betainc(a, moved, x)),
        lambda: jnp.exp((a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x) - special.betaln(a, b)),
    )
    moving = [pair for pair in zip(slopes, direction, strict=True) if not isinstance(pair[1], SymbolicZero)]
    return value, reduce(jnp.add, (jnp.where(inside, slope(), 0) * change for slope, change in moving))


_betainc.defjvp(_betainc_slope, symbolic_zeros=True)


def ive(order: Any, x: Any) -> Array:
    """exp(-x) I(order, x) for x ≥ 0, by its power series.

    The terms vary smoothly about one peak. If the peak is wide, we sum every n-th term and multiply by n.
    """
    order, x = (each[..., None] for each in _as_reals(order, x))
    order = jnp.where(order == jnp.round(order), jnp.abs(order), order)
    x = jnp.maximum(x, jnp.finfo(x.dtype).tiny * 2)
    peak = lax.stop_gradient(jnp.hypot(order, x) - order) / 2
    stride = jnp.maximum(jnp.floor(jnp.sqrt(peak) / _TERMS_PER_SD), 1)
    k = jnp.maximum(jnp.floor(peak) - stride * _TERMS // 2, 0) + stride * np.arange(_TERMS)
    logs = (2 * k + order) * jnp.log(x / 2) - special.gammaln(k + 1) - special.gammaln(k + order + 1) - x
    return jnp.sum(stride * jnp.exp(logs), axis=-1)


def _interpolation(op: Any, **_: Any) -> Callable[[Array], Array]:
    """The piecewise linear density of `pm.Interpolated`, which is zero outside its knots."""
    knots, heights = op.spline.get_knots(), op.spline.get_coeffs()
    if len(knots) != len(heights) or op.spline.ext != 1:
        raise NotImplementedError("only the spline of pm.Interpolated has a JAX form")
    return lambda x: jnp.interp(x, knots, heights, left=0, right=0)
