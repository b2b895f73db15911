"""The integers to sum over, where one discrete parameter's bounds may depend on others."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp

from ububu_dist.base.compiling import Effort
from ububu_dist.density.model import Function, Model
from ububu_dist.density.traced.placement import on_host
from ububu_dist.frontends.discrete.joint import UnsummableError, discrete_part, split_function
from ububu_dist.frontends.discrete.marginal import summed_density
from ububu_dist.frontends.discrete.program import Joint, sources
from ububu_dist.frontends.discrete.sweeps import Support


def ranges_within(bounds: Function, model: Model) -> dict[str, range]:
    """For each discrete parameter, the integers from its least lower bound to its greatest upper one.

    A parameter is left out if its bounds are infinite, or read a parameter that has no such range.

    Args:
        bounds: From `(params, data)` to the lower and the upper bounds of the entries of some parameters.
        model: A model whose parameters include the discrete ones.
    """
    discrete, function = discrete_part(model.init), split_function(bounds, model.init)
    continuous = {name: each for name, each in model.init.items() if name not in discrete}
    ranges: dict[str, range] = {}
    with on_host():
        waiting = sources(function, continuous, discrete, model.data)
        while ready := [name for name, read in waiting.items() if read <= ranges.keys()]:
            parents = waiting[ready[0]]
            names = [name for name in ready if waiting[name] == parents]
            supports = {
                name: Support(discrete[name].shape, ranges[name]) for name in ranges if name in parents
            }
            waiting = {name: read for name, read in waiting.items() if name not in names}
            with suppress(UnsummableError):  # the bounds read too many entries to try all their values
                ranges |= _ranges(function, names, supports, continuous, model.data)
    return ranges


def _ranges(
    bounds: Joint, names: list[str], parents: Mapping[str, Support], params: Any, data: Any
) -> dict[str, range]:
    def ends(*arguments: Any) -> dict[str, Any]:
        found = bounds(*arguments)
        return {
            name: jnp.concatenate([jnp.ravel(each).astype(float) for each in found[name]]) for name in names
        }

    density = summed_density(ends, parents, params, data, may_split=False)
    extremes = jax.device_get(Effort.LEAST.jit(density.extremes)(params, data))
    return {
        name: range(math.ceil(lower), math.floor(upper) + 1)
        for name, (lower, upper) in extremes.items()
        if math.isfinite(upper - lower)
    }
