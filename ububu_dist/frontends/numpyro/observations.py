"""A NumPyro model's log likelihood term by term, and its density without some of those terms."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ububu_dist.density.traced.trees import Skeleton
from ububu_dist.frontends.numpyro.sites import Sites
from ububu_dist.frontends.observations import kept_sum


class SiteTerms(NamedTuple):
    """The terms of a model's sites, as functions of `(params, data)`."""

    model: Callable[..., Any]
    skeleton: Skeleton
    constants: Sequence[np.ndarray]  # the model's arrays, if they cannot be passed as data
    sites: Sites
    observed: Sequence[str]

    def trace(self, params: Any, data: Any) -> dict[str, Any]:
        """The sample sites, as NumPyro's `potential_energy` traces them, with a site for each Jacobian."""
        from numpyro import handlers
        from numpyro.infer.util import _unconstrain_reparam

        fixed = partial(_unconstrain_reparam, self.sites.whole(jax.tree.map(jnp.asarray, params)))
        args, kwargs = self.skeleton.fill(self.constants if data is None else data)
        model = handlers.substitute(self.sites.fixing(self.model, params), substitute_fn=fixed)
        trace = handlers.trace(model).get_trace(*args, **kwargs)
        return {name: site for name, site in trace.items() if site["type"] == "sample"}

    def pointwise(self, params: Any, data: Any) -> dict[str, Any]:
        """The terms of each observed site, before any scale multiplies them."""
        trace = self.trace(params, data)
        return {name: trace[name]["fn"].log_prob(trace[name]["value"]) for name in self.observed}

    def masked_density(self, params: Any, masked: Any) -> Any:
        """The log density. `masked` is the data, and a list with the mask of each observed site."""
        masks = dict(zip(self.observed, masked[1], strict=True))
        return sum(
            kept_sum(scaled_terms(site), masks[name]) if name in masks else jnp.sum(scaled_terms(site))
            for name, site in self.trace(params, masked[0]).items()
        )


def scaled_terms(site: dict[str, Any]) -> Any:
    """The terms that a site adds to the log density."""
    terms = site["fn"].log_prob(site["value"])
    return terms if site["scale"] is None else site["scale"] * terms
