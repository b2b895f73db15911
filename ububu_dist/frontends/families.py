"""The location and scale of common priors, on the unconstrained scale, for the transport.

They need not be exact: the transport is a valid change of variables whatever they are. They should be right
in the limit where the prior is narrow, since that is the narrow end of a funnel. For a bounded family they
come from a Laplace approximation to the density of the logarithm, or of the logit.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

MOST_CORRELATED = 6  # components of a multivariate normal, each of which takes a layer of the transport

Pair = tuple[Any, Any]


def half(scale: Array) -> Pair:
    return jnp.log(scale), 1.0


def exponential(rate: Array) -> Pair:
    return -jnp.log(rate), 1.0


def gamma(shape: Array, rate: Array) -> Pair:
    return jnp.log(shape / rate), shape**-0.5


def inverse_gamma(shape: Array, scale: Array) -> Pair:
    return jnp.log(scale / shape), shape**-0.5


def beta(ones: Array, zeros: Array) -> Pair:
    return jnp.log(ones / zeros), jnp.sqrt(1 / ones + 1 / zeros)


def left_truncated(above: Array, scale: Array) -> Pair:
    """For a normal that is truncated below. `above` is its location minus the bound."""
    mode = scale * jnp.exp(jnp.arcsinh(above / (2 * scale)))
    return jnp.log(mode), scale / jnp.hypot(mode, scale)


def correlated(mean: Array, factor: Array, value: Array) -> Pair:
    """The mean and sd of each component of a multivariate normal, given the earlier components."""
    scale = jnp.diagonal(factor, axis1=-2, axis2=-1)
    # Forward substitution is written out, so that JAX sees that no location depends on its own component.
    locations: list[Array] = []
    standard: list[Array] = []
    for row in range(value.shape[-1]):
        locations.append(mean[..., row] + sum(factor[..., row, n] * z for n, z in enumerate(standard)))
        standard.append((value[..., row] - locations[-1]) / scale[..., row])
    return jnp.stack(jnp.broadcast_arrays(*locations), axis=-1), scale
