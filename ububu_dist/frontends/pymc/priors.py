"""Each free variable's prior location and scale, where its graph shows them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ububu_dist.frontends import families
from ububu_dist.frontends.families import Pair

Family = tuple[str, str | None]  # the names of a distribution and of its transform


def _truncated(_: Array, location: Array, scale: Array, lower: Array, upper: Array) -> Pair:
    mode, width = families.left_truncated(location - lower, scale)
    return mode, jnp.where(upper == jnp.inf, width, jnp.nan)


# Each function takes the variable's unconstrained value, and then its distribution's parameters.
_FAMILIES: dict[Family, Callable[..., Pair]] = {
    **dict.fromkeys(
        [(name, None) for name in ("normal", "cauchy", "laplace", "logistic", "gumbel", "skewnormal")]
        + [("lognormal", "log")],
        lambda _, location, scale, *shape: (location, scale),
    ),
    ("t", None): lambda _, nu, location, scale: (location, scale),
    ("multivariate_normal", None): lambda value, mean, covariance: families.correlated(
        mean, jnp.linalg.cholesky(covariance), value
    ),
    ("zerosumnormal", "zerosum"): lambda _, scale, *shape: (0.0, scale),
    **dict.fromkeys(
        [(name, "log") for name in ("halfnormal", "halfcauchy", "halfstudentt")],
        lambda _, *parameters: families.half(parameters[-1]),
    ),
    ("exponential", "log"): lambda _, scale: families.exponential(1 / scale),
    ("gamma", "log"): lambda _, shape, scale: families.gamma(shape, 1 / scale),
    ("invgamma", "log"): lambda _, shape, scale: families.inverse_gamma(shape, scale),
    ("beta", "logodds"): lambda _, ones, zeros: families.beta(ones, zeros),
    ("truncated_normal", "interval"): _truncated,
}


def location_and_scale(family: Family, value: Array, parameters: Sequence[Array]) -> Pair:
    location, scale = _FAMILIES[family](value, *(each.astype(value.dtype) for each in parameters))
    return jnp.broadcast_to(location, value.shape), jnp.broadcast_to(scale, value.shape)


def read_prior(model: Any, variable: Any, shape: tuple[int, ...]) -> tuple[Family, list[Any]] | None:
    """A variable's prior family, and the graphs of its parameters; or None if the family is unknown."""
    op, transform = variable.owner.op, model.rvs_to_transforms[variable]
    name = str(getattr(op, "name", None) or type(op).__name__.removesuffix("RV")).lower()
    family = name, transform and transform.name
    if family not in _FAMILIES or (name == "multivariate_normal" and shape[-1] > families.MOST_CORRELATED):
        return None
    return family, list(op.dist_params(variable.owner))
