"""Log likelihoods as functions of the linear predictor, each with its derivative."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Link(NamedTuple):
    """The first two functions take (predictor, response), with rows along the last axis."""

    log_likelihood: Callable[[Array, Array], Array]  # per row
    score: Callable[[Array, Array], Array]  # its derivative in the predictor
    contrast: Callable[[Array], Array] = lambda beta: beta  # from beta to the predictor's coefficients


def curvature(link: Link, predictor: np.ndarray, response: Any) -> np.ndarray:
    """Minus the second derivative of each row's log likelihood in its predictor, which is one number."""
    _, slope = jax.jvp(
        lambda at: link.score(at, jnp.asarray(response)), (predictor,), (np.ones_like(predictor),)
    )
    return -np.asarray(slope)


def _log_softplus(predictor: Array) -> Array:
    # Far below zero softplus underflows, and its logarithm is the predictor to rounding.
    return jnp.where(predictor < -36, predictor, jnp.log(jax.nn.softplus(jnp.maximum(predictor, -36))))


def _poisson_score(predictor: Array, counts: Array) -> Array:
    bounded = jnp.maximum(predictor, -36)
    return jax.nn.sigmoid(bounded) * (counts / jax.nn.softplus(bounded) - 1)


def _against_last_class(beta: Array) -> Array:
    """The likelihood sees only differences between classes, which saves one class's share of the work."""
    return beta[:-1] - beta[-1]


def _is_class(logits: Array, classes: Array) -> Array:
    return (jnp.arange(len(logits))[:, None] == classes).astype(logits.dtype)


def _multinomial_log_likelihood(logits: Array, classes: Array) -> Array:
    every = jnp.concatenate([logits, jnp.zeros_like(logits[:1])])
    return jnp.sum(_is_class(every, classes) * jax.nn.log_softmax(every, axis=0), axis=0)


def _multinomial_score(logits: Array, classes: Array) -> Array:
    # Unrolled over the classes: XLA's CPU reductions along a short, strided axis are several times slower.
    # `maximum` is slow too, since it checks for NaN. Here a NaN spreads through the weights anyway.
    top = functools.reduce(lambda a, b: jnp.where(a > b, a, b), list(logits), jnp.zeros_like(logits[0]))
    top = jax.lax.stop_gradient(top)
    weights = jnp.exp(logits - top)
    total = functools.reduce(jnp.add, list(weights), jnp.exp(-top))
    return _is_class(logits, classes) - weights * (1 / total)


LINKS = {
    "logit": Link(
        lambda predictor, y: y * predictor - jax.nn.softplus(predictor),
        lambda predictor, y: y - jax.nn.sigmoid(predictor),
    ),
    "log": Link(
        lambda predictor, y: y * predictor - jnp.exp(predictor), lambda predictor, y: y - jnp.exp(predictor)
    ),
    "softplus": Link(
        lambda predictor, y: y * _log_softplus(predictor) - jax.nn.softplus(predictor), _poisson_score
    ),
    "softmax": Link(_multinomial_log_likelihood, _multinomial_score, _against_last_class),
}
