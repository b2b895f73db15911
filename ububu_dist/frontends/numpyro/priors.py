"""Each latent site's prior location and scale."""

from collections.abc import Callable, Container
from contextlib import suppress
from typing import Any

import jax.numpy as jnp
from jax import Array

from ububu_dist.frontends import families

_LOCATION_SCALE = (
    "AsymmetricLaplace",
    "Cauchy",
    "Gumbel",
    "Laplace",
    "Logistic",
    "LogNormal",
    "Normal",
    "SoftLaplace",
    "StudentT",
)


def site_priors(
    model: Callable[..., Any], args: Any, kwargs: Any, params: Any, imputed: Container[str]
) -> dict[str, Any]:
    """(location, scale) for each site whose family is known. Of masked sites, only the `imputed` have one."""
    from numpyro import handlers
    from numpyro.infer.util import constrain_fn

    found = {}
    # Errors are ignored, since the transport fits any prior that is not given.
    with suppress(Exception):
        substituted = handlers.substitute(handlers.seed(model, 0), constrain_fn(model, args, kwargs, params))
        trace = handlers.trace(substituted).get_trace(*args, **kwargs)
        for name, value in params.items():
            with suppress(Exception):
                if (pair := _location_and_scale(trace[name]["fn"], value, name in imputed)) is not None:
                    found[name] = tuple(jnp.broadcast_to(part, jnp.shape(value)) for part in pair)
    return found


def _location_and_scale(prior: Any, value: Array, unmask: bool) -> tuple[Any, Any] | None:
    import numpyro.distributions as dist

    wrappers = (dist.ExpandedDistribution, dist.Independent, *[dist.MaskedDistribution] * unmask)
    while isinstance(prior, wrappers):
        prior = prior.base_dist
    if any(kind.__name__ in _LOCATION_SCALE for kind in type(prior).__mro__):
        return prior.loc, prior.scale
    if isinstance(prior, dist.MultivariateNormal) and prior.event_shape[0] <= families.MOST_CORRELATED:
        return families.correlated(prior.loc, prior.scale_tril, value)
    if isinstance(prior, dist.ZeroSumNormal) and jnp.size(prior.scale) == 1:
        return 0.0, jnp.reshape(prior.scale, ())
    if isinstance(prior, dist.HalfNormal | dist.HalfCauchy):
        return families.half(prior.scale)
    if isinstance(prior, dist.Exponential):
        return families.exponential(prior.rate)
    if isinstance(prior, dist.InverseGamma):
        return families.inverse_gamma(prior.concentration, prior.rate)
    if isinstance(prior, dist.Gamma):
        return families.gamma(prior.concentration, prior.rate)
    if isinstance(prior, dist.Beta):
        return families.beta(prior.concentration1, prior.concentration0)
    if isinstance(prior, dist.LeftTruncatedDistribution):
        return families.left_truncated(prior.base_dist.loc - prior.low, prior.base_dist.scale)
    return None
