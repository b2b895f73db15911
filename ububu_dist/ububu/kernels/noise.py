"""A chain's random numbers, which are a function of its key and the time.

Normals come from the Box-Muller transform of two 32-bit words, the same words in float32 and float64. Their
tails end at 6.76 standard deviations, which cuts off a probability of 1.2e-10.
"""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ububu_dist.base.threefry import Words, threefry


class Use(IntEnum):
    FLOW = 0
    START = 1
    MINIBATCH = 2
    COIN = 3


class Moment(NamedTuple):
    """A time, as whole units of h_0 and a count within the unit."""

    unit: Any
    phase: Any


def words(key: Any, use: Use, at: Moment, lane: Any) -> Words:
    """Two random words for each entry of `lane`. `key` is [..., 2], and all values are uint32."""
    return threefry((key[..., :1] + at.phase, key[..., 1:]), (lane, at.unit * len(Use) + int(use)))


def normal_pairs(keys: Array, at: Moment, dimension: int, dtype: Any) -> Array:
    """Two independent standard normals per key and coordinate, as one complex number.

    XLA's CPU back end gives a fused loop a single output, so two arrays would be computed twice.
    """
    radial, angular = words(keys, Use.FLOW, at, jnp.arange(dimension, dtype=jnp.uint32))
    radius = jnp.sqrt(-2 * _log((radial.astype(dtype) + 0.5) * 2.0**-32))
    return lax.complex(radius * _cosine(angular, dtype), radius * _cosine(angular - (1 << 30), dtype))


def start_normals(keys: Any, dimension: int, numpy: Any = np) -> tuple[Any, Any]:
    """A standard normal position and velocity per key, in float64."""
    origin = np.zeros(1, np.uint32)
    radial, angular = words(keys, Use.START, Moment(origin, origin), numpy.arange(dimension, dtype=np.uint32))
    radius = numpy.sqrt(-2 * numpy.log((radial.astype(np.float64) + 0.5) * 2.0**-32))
    angle = angular.astype(np.float64) * (2 * np.pi * 2.0**-32)
    return radius * numpy.cos(angle), radius * numpy.sin(angle)


def minibatch_words(key: Array, step: Moment, depth: Array, size: int, deepest: int) -> Words:
    """Two random words for each row of the minibatch of one step, `depth` levels coarser than the finest.

    A coarse step takes the minibatch of one of its two fine steps, by a fair coin, recursively. `deepest`
    bounds `depth`, so that the loop's length is fixed.
    """

    def descend(done: Array, phase: Array) -> Array:
        coin, _ = words(key, Use.COIN, Moment(step.unit, phase), depth - done)
        return jnp.where(done < depth, 2 * phase + (coin[0] & 1), phase)

    phase = lax.fori_loop(np.uint32(0), np.uint32(deepest), descend, step.phase)
    return words(key, Use.MINIBATCH, Moment(step.unit, phase), jnp.arange(size, dtype=jnp.uint32))


def minibatch_rows(key: Array, step: Moment, depth: Array, size: int, rows: int, deepest: int) -> Array:
    """A uniform minibatch, with replacement, from `minibatch_words`.

    The modulo favours some rows by up to rows/2^32, which affects only a correction that vanishes with the
    step size.
    """
    return minibatch_words(key, step, depth, size, deepest)[0] % rows


# XLA calls libm, one element at a time, for cosines and float64 logarithms. Polynomials vectorise.


def _cosine(turns: Array, dtype: Any) -> Array:
    """cos(2π·turns/2^32)."""
    t = 0.5 - jnp.abs(lax.bitcast_convert_type(turns, jnp.int32).astype(dtype)) * 2.0**-31
    odd = range(1, 13 if dtype == jnp.float32 else 23, 2)
    return t * _horner(t * t, [(-1) ** (n // 2) * math.pi**n / math.factorial(n) for n in odd])


def _log(value: Array) -> Array:
    """The logarithm of a positive number that is not subnormal."""
    if value.dtype == jnp.float32:
        return jnp.log(value)
    bits = lax.bitcast_convert_type(value, jnp.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    return exponent.astype(value.dtype) * math.log(2) + s * _horner(s * s, [2 / n for n in range(1, 21, 2)])


def _horner(x: Array, coefficients: Sequence[float]) -> Array:
    total = x * coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def uniforms(keys: Array, at: Moment, dtype: Any) -> Array:
    """Four uniform numbers for each chain, [4, chains], for one Metropolised trajectory."""
    drawn = jnp.concatenate(words(keys, Use.COIN, at, jnp.arange(2, dtype=jnp.uint32)), axis=1)
    return (drawn.T.astype(dtype) + 0.5) * 2.0**-32
