"""Log likelihoods as functions of the linear predictor, each with its derivative."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Link(NamedTuple):
    """Both functions take (predictor, response), with rows along the last axis."""

    log_likelihood: Callable[[Array, Array], Array]  # per row
    score: Callable[[Array, Array], Array]  # its derivative in the predictor


def _log_softplus(predictor: Array) -> Array:
    # Far below zero softplus underflows, and its logarithm is the predictor to rounding.
    return jnp.where(predictor < -36, predictor, jnp.log(jax.nn.softplus(jnp.maximum(predictor, -36))))


def _poisson_score(predictor: Array, counts: Array) -> Array:
    bounded = jnp.maximum(predictor, -36)
    return jax.nn.sigmoid(bounded) * (counts / jax.nn.softplus(bounded) - 1)


def _is_class(logits: Array, classes: Array) -> Array:
    return (jnp.arange(len(logits))[:, None] == classes).astype(logits.dtype)


def _multinomial_score(logits: Array, classes: Array) -> Array:
    # Unrolled over the classes: XLA's CPU reductions along a short, strided axis are several times slower.
    weights = jnp.exp(logits - jax.lax.stop_gradient(functools.reduce(jnp.maximum, list(logits))))
    return _is_class(logits, classes) - weights * (1 / functools.reduce(jnp.add, list(weights)))


LINKS = {
    "logistic": Link(
        lambda predictor, y: y * predictor - jax.nn.softplus(predictor),
        lambda predictor, y: y - jax.nn.sigmoid(predictor),
    ),
    "poisson": Link(
        lambda predictor, y: y * _log_softplus(predictor) - jax.nn.softplus(predictor), _poisson_score
    ),
    "multinomial": Link(
        lambda logits, y: jnp.sum(_is_class(logits, y) * jax.nn.log_softmax(logits, axis=0), axis=0),
        _multinomial_score,
    ),
}
