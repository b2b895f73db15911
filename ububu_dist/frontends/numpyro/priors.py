"""Each latent site's prior location and scale, on the unconstrained scale, for the transport.

They need not be exact: the transport is a valid change of variables whatever they are. What matters is that
they are right in the limit where the prior is narrow, since that is the neck of a funnel.
"""

from collections.abc import Callable, Container
from contextlib import suppress
from typing import Any

import jax.numpy as jnp
from jax import Array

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
_MOST_CORRELATED = 6  # components of a multivariate normal, each of which takes a layer of the transport


def site_priors(
    model: Callable[..., Any], args: Any, kwargs: Any, params: Any, imputed: Container[str]
) -> dict[str, Any]:
    """(location, scale) for each site whose family is known. Of masked sites, only the `imputed` have one."""
    from numpyro import handlers
    from numpyro.infer.util import constrain_fn

    found = {}
    # A model whose density runs is never refused over these: what cannot be read is fitted instead.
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
    if isinstance(prior, dist.MultivariateNormal) and prior.event_shape[0] <= _MOST_CORRELATED:
        return _given_earlier_components(prior.loc, prior.scale_tril, value)
    if isinstance(prior, dist.ZeroSumNormal) and jnp.size(prior.scale) == 1:
        return 0.0, jnp.reshape(prior.scale, ())
    if isinstance(prior, dist.HalfNormal | dist.HalfCauchy):
        return jnp.log(prior.scale), 1.0
    if isinstance(prior, dist.Exponential):
        return -jnp.log(prior.rate), 1.0
    # The rest are Laplace approximations to the density of the logarithm, or of the logit.
    if isinstance(prior, dist.InverseGamma):
        return jnp.log(prior.rate / prior.concentration), prior.concentration**-0.5
    if isinstance(prior, dist.Gamma):
        return jnp.log(prior.concentration / prior.rate), prior.concentration**-0.5
    if isinstance(prior, dist.Beta):
        ones, zeros = prior.concentration1, prior.concentration0
        return jnp.log(ones / zeros), jnp.sqrt(1 / ones + 1 / zeros)
    if isinstance(prior, dist.LeftTruncatedDistribution):
        above, scale = prior.base_dist.loc - prior.low, prior.base_dist.scale
        mode = scale * jnp.exp(jnp.arcsinh(above / (2 * scale)))
        return jnp.log(mode), scale / jnp.hypot(mode, scale)
    return None


def _given_earlier_components(mean: Array, factor: Array, value: Array) -> tuple[Array, Array]:
    scale = jnp.diagonal(factor, axis1=-2, axis2=-1)
    # By substitution, one component at a time, so that no location depends on its own component at all.
    locations: list[Array] = []
    standard: list[Array] = []
    for row in range(value.shape[-1]):
        locations.append(mean[..., row] + sum(factor[..., row, n] * z for n, z in enumerate(standard)))
        standard.append((value[..., row] - locations[-1]) / scale[..., row])
    return jnp.stack(jnp.broadcast_arrays(*locations), axis=-1), scale
