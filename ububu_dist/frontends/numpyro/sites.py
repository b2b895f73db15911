"""A NumPyro model's latent sites: which there are, and which of their entries the density never reads."""

import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ububu_dist.density.fingerprint import probe_offsets
from ububu_dist.density.starts import fitted
from ububu_dist.errors import InputError
from ububu_dist.frontends.numpyro.distributions import is_factor, mask_of

IMPUTED = "_unobserved"  # obs_mask adds a latent site with this suffix, as long as the data
_PROBES = 4


class Sites(NamedTuple):
    """A model's latent sites. If the density reads only part of a site, `used` marks those entries."""

    shapes: dict[str, tuple[int, ...]]  # of the continuous sites, on the unconstrained scale
    constrained: bool  # whether anything is reported on another scale
    masked: tuple[str, ...]
    imputed: tuple[str, ...]
    observes: bool  # whether it has any observed site or factor
    empty: bool  # whether there are observed sites or factors, and none has an entry
    used: Mapping[str, np.ndarray] = {}
    discrete: Mapping[str, np.ndarray] = {}  # the value of each discrete site, where `params` has none
    switched: tuple[str, ...] = ()  # the observed sites whose masks depend on a latent site

    def zeros(self) -> dict[str, np.ndarray]:
        return self.cut({name: np.zeros(shape) for name, shape in self.shapes.items()})

    def cut(self, whole: Mapping[str, Any]) -> dict[str, Any]:
        """Drop the unused entries of each site, which are not parameters. `whole` restores them as zeros."""
        return {name: value[self.used[name]] if name in self.used else value for name, value in whole.items()}

    def whole(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """The continuous sites."""
        return {name: value for name, value in params.items() if name not in self.discrete} | {
            name: jnp.zeros(self.shapes[name], params[name].dtype).at[used].set(params[name])
            for name, used in self.used.items()
            if name not in self.discrete
        }

    def discrete_values(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """As `whole`, for the discrete sites."""
        found = {name: jnp.asarray(value) for name, value in self.discrete.items()}
        return found | {
            name: found[name].at[self.used[name]].set(value) if name in self.used else jnp.asarray(value)
            for name, value in params.items()
            if name in found
        }

    def fixing(self, model: Callable[..., Any], params: Mapping[str, Any]) -> Callable[..., Any]:
        """The model with its discrete sites fixed at their values in `params`."""
        from numpyro import handlers

        return handlers.substitute(model, self.discrete_values(params)) if self.discrete else model

    def constrained_values(
        self, model: Callable[..., Any], args: Any, kwargs: Any, params: Any, deterministic: bool = False
    ) -> dict[str, Any]:
        """Every latent site, whole and on its own scale; and the deterministic ones, if they are wanted."""
        from numpyro.infer.util import constrain_fn

        found = constrain_fn(self.fixing(model, params), args, kwargs, self.whole(params), deterministic)
        return found | self.discrete_values(params)

    def labels(self, shapes: Mapping[str, Any]) -> dict[str, list[list[str]]]:
        """Label each entry by its position in the whole site, so that `y_unobserved[7]` is row 7."""
        return {
            name: [
                [",".join(map(str, place)) for place in np.argwhere(used)],
                *([str(position) for position in range(length)] for length in shapes[name].shape[1:]),
            ]
            for name, used in self.used.items()
        }


def read_sites(model: Callable[..., Any], args: Any, kwargs: Any) -> Sites:
    from numpyro.distributions.transforms import IdentityTransform, biject_to

    trace = _feasible_trace(model, args, kwargs)
    observed = [site for site in trace.values() if site["type"] == "sample" and site["is_observed"]]
    _warn_of_slips(observed)
    sizes = [
        math.prod(site["fn"].batch_shape) if is_factor(site["fn"]) else np.size(site["value"])
        for site in observed
    ]
    if not (latent := {name: site for name, site in trace.items() if _is_latent(site)}):
        raise InputError("The NumPyro model has no latent sample site. Leave obs= off the unknowns.")
    discrete = [name for name, site in latent.items() if site["fn"].support.is_discrete]
    transforms = {
        name: biject_to(site["fn"].support) for name, site in latent.items() if name not in discrete
    }
    deterministic = {f"{name}{IMPUTED}" for name, site in trace.items() if site["type"] == "deterministic"}
    plain = all(
        isinstance(getattr(one, "base_transform", one), IdentityTransform) for one in transforms.values()
    )
    masked = tuple(name for name, site in latent.items() if mask_of(site["fn"]) is not None)
    return Sites(
        {name: own.inverse_shape(np.shape(latent[name]["value"])) for name, own in transforms.items()},
        bool(deterministic or discrete) or not plain,
        masked,
        tuple(name for name in masked if name in deterministic),
        bool(observed),
        bool(sizes) and not any(sizes),
        discrete={name: np.zeros(np.shape(latent[name]["value"]), int) for name in discrete},
    )


def without_unused(sites: Sites, model: Callable[..., Any], args: Any, kwargs: Any) -> Sites:
    """Fill in `used`. A masked entry is unused if an observation replaces it, or if nothing reads it."""
    from numpyro.infer.util import potential_energy

    @jax.jit
    def masks() -> dict[str, Any]:
        trace = _feasible_trace(model, args, kwargs)
        priors = {name: trace[name]["fn"] for name in sites.masked}
        return {name: jnp.broadcast_to(mask_of(prior), prior.batch_shape) for name, prior in priors.items()}

    used = {name: np.array(mask, bool) for name, mask in masks().items()} if sites.masked else {}
    if sites.discrete:  # what is masked or read may then change with their values
        used = {name: mask for name, mask in used.items() if name in sites.imputed}
    if doubtful := [name for name in used if name not in sites.imputed and not used[name].all()]:
        gradient = jax.jit(jax.grad(lambda params: potential_energy(model, args, kwargs, params)))
        for number in range(_PROBES):
            slopes = gradient(
                {
                    name: probe_offsets(math.prod(shape), number).reshape(shape)
                    for name, shape in sites.shapes.items()
                }
            )
            for name in doubtful:
                used[name] |= (np.asarray(slopes[name]) != 0).reshape(*used[name].shape, -1).any(axis=-1)
    return sites._replace(used={name: mask for name, mask in used.items() if not mask.all()})


def draw_sites(
    sites: Sites, model: Callable[..., Any], args: Any, kwargs: Any, given: Mapping[str, Any], key: Any
) -> dict[str, Any]:
    """Every site on the unconstrained scale: those `given`, and the others from their priors."""
    from numpyro import handlers
    from numpyro.distributions.transforms import biject_to
    from numpyro.infer import init_to_uniform

    def drawn(site: dict[str, Any]) -> Any:
        if not _is_latent(site) or site["name"] in given:
            return None
        try:
            return site["fn"].sample(site["kwargs"]["rng_key"], site["kwargs"]["sample_shape"])
        except NotImplementedError:  # an improper prior
            return init_to_uniform(site)

    feasible = _feasible_trace(model, args, kwargs)
    values = {name: fitted(name, value, np.shape(feasible[name]["value"])) for name, value in given.items()}
    fixed = handlers.substitute(handlers.seed(model, key), jax.tree.map(jnp.asarray, values))
    trace = handlers.trace(handlers.substitute(fixed, substitute_fn=drawn)).get_trace(*args, **kwargs)
    found = {}
    for name in sites.shapes:
        support, value = trace[name]["fn"].support, trace[name]["value"]
        found[name] = jnp.where(jnp.all(support(value)), biject_to(support).inv(value), jnp.nan)
    return sites.cut(found)


def _is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _feasible_trace(model: Callable[..., Any], args: Any, kwargs: Any) -> dict[str, Any]:
    from numpyro import handlers
    from numpyro.infer import init_to_feasible

    def start(site: dict[str, Any]) -> Any:
        if _is_latent(site) and site["fn"].support.is_discrete:
            return jnp.zeros(site["fn"].shape(site["kwargs"]["sample_shape"]), int)
        return init_to_feasible(site)

    seeded = handlers.substitute(handlers.seed(model, 0), substitute_fn=start)
    return handlers.trace(seeded).get_trace(*args, **kwargs)


def _warn_of_slips(observed: list[dict[str, Any]]) -> None:
    """Warn if a column of data broadcasts against a row, which is seldom meant."""
    for site in observed:
        given, expected = np.shape(site["value"]), site["fn"].shape()
        with suppress(ValueError):  # shapes that do not broadcast fail later, at the user's line
            both = np.broadcast_shapes(given, expected)
            if given and given[-1] == 1 and math.prod(both) > max(math.prod(given), math.prod(expected)):
                warnings.warn(
                    f'The data of "{site["name"]}" has shape {given} and its distribution {expected}, so '
                    f"every value meets every prediction, {both} in all. If it is a column, flatten it.",
                    stacklevel=1,
                )
