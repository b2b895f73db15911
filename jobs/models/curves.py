"""Imported by growth.py."""

import jax.numpy as jnp


def saturating(curve, age):
    return -jnp.exp(curve["log_limit"]) * jnp.expm1(-jnp.exp(curve["log_rate"]) * age)
