"""Imported by growth.py."""

import jax.numpy as jnp
from jax import Array


def saturating(curve: dict, age: Array) -> Array:
    return -jnp.exp(curve["log_limit"]) * jnp.expm1(-jnp.exp(curve["log_rate"]) * age)
