"""A smooth increasing function that stretches one tail and shrinks the other, and its inverse."""

import jax.numpy as jnp
from jax import Array

_MOST_TILT = 0.95  # at 1, one tail would be flat, and the function would have no inverse


def skew(value: Array, tilt: Array) -> tuple[Array, Array]:
    """The result and its slope. The slope is 1 at zero, and a positive `tilt` raises it on the right."""
    tilt, root = _bounded(tilt), jnp.sqrt(1 + value**2)
    return value + tilt * (root - 1), 1 + tilt * value / root


def unskew(result: Array, tilt: Array) -> Array:
    tilt = _bounded(tilt)
    raised, rest = result + tilt, 1 - tilt**2
    return (raised - tilt * jnp.sqrt(raised**2 + rest)) / rest


def _bounded(tilt: Array) -> Array:
    return _MOST_TILT * tilt / jnp.sqrt(1 + tilt**2)
