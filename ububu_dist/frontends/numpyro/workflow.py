"""A NumPyro model's data, pointwise likelihood, predictions and priors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ububu_dist.base.compiling import Effort
from ububu_dist.base.memo import once
from ububu_dist.base.notices import Notice
from ububu_dist.data.table import listed
from ububu_dist.density.fingerprint import probe_offsets
from ububu_dist.density.model import Model
from ububu_dist.density.traced.placement import on_host
from ububu_dist.density.traced.trees import is_pandas
from ububu_dist.density.traced.widening import widened
from ububu_dist.density.user_code import blaming_user
from ububu_dist.density.workflow import (
    Constant,
    Group,
    Groups,
    Observations,
    Variable,
    Wanted,
    chosen,
    left_out,
    never_held_out,
    partial_prior,
)
from ububu_dist.errors import InputError
from ububu_dist.frontends.numpyro.distributions import (
    entry_mask,
    is_factor,
    is_flat,
    is_normalised,
    is_real,
    mask_of,
    parts_of,
)
from ububu_dist.frontends.numpyro.observations import SiteTerms, scaled_terms
from ububu_dist.frontends.numpyro.predictions import AT_ONCE, ForwardWorkflow
from ububu_dist.frontends.numpyro.sites import Sites, draw_sites
from ububu_dist.frontends.observations import masking, refuse_weights, scoring
from ububu_dist.frontends.site_groups import SitePriors


class _ObservedSite(NamedTuple):
    """An observed site or a factor."""

    value: Any  # None for a factor
    counted: Any  # for each term of the likelihood, False if a mask leaves it out
    seen: Any  # the same for each entry of the value. One term may cover several entries.
    weighted: Any  # whether a scale multiplies any of its terms
    latent: Any  # for each entry, whether it is computed from a latent site, and so is not data


@dataclass(eq=False)
class NumpyroWorkflow(ForwardWorkflow):
    traced: bool  # whether the arrays are traced arguments, and not constants
    sites: Sites

    def inputs(self) -> Mapping[str, Sequence[Any]]:
        leaves = [
            each.select_dtypes(["number", "bool"]).astype(float) if hasattr(each, "columns") else each
            for each in self.skeleton.constants
        ]
        own = [np.asarray(each) if is_pandas(each) else each for each in leaves]
        return {"arguments": own if self.traced else [*own, *self.arrays]}

    def axes(self) -> Mapping[str, Sequence[str | None]]:
        return {**super().axes(), **dict.fromkeys(self.sites.used, ())}  # those sites are flattened

    def is_empty(self) -> bool:
        return self.sites.empty

    def observations(self, model: Model, weights: str | None = None) -> Observations:
        refuse_weights(weights)
        if not (sites := self.observed()):
            raise InputError("The NumPyro model has no observed site. Pass its data, as obs=.")
        names = [name for name, each in sites.items() if each.value is not None] or list(sites)
        counted, terms = {name: np.asarray(sites[name].counted, bool) for name in names}, self.terms(names)
        factors = [name for name in sites if name not in names]
        return Observations(
            scoring(model, terms.pointwise, None, counted, model.dims),
            masking(model, model.data, counted, logdensity=jax.jit(terms.masked_density)),
            tuple(never_held_out("factor", factors, [name for name in names if sites[name].weighted])),
        )

    def groups(self, draws: Any, wanted: Wanted, seed: int) -> tuple[Groups, list[Notice]]:
        sites = self.observed()
        observed = {
            name: np.where(each.latent, np.nan, each.value) if each.latent.any() else each.value
            for name, each in sites.items()
            if each.value is not None
        }
        terms = observed if observed and wanted.log_likelihood is True else sites
        likely = chosen("log_likelihood", wanted.log_likelihood, terms)
        predicted = chosen("predictive", wanted.predictive, observed)

        def of_draws(args: Any, kwargs: Any, *each: Any) -> Any:
            return jax.lax.map(
                partial(self._of_draw, likely, predicted, args, kwargs), each, batch_size=AT_ONCE
            )

        def counted(name: str, values: np.ndarray, *draw: slice) -> Variable:
            """Drop the terms that a mask leaves out."""
            return Variable(values if (mask := sites[name].counted).all() else values[(*draw, mask)])

        def seen(name: str, values: np.ndarray, *draw: slice) -> Variable:
            """As `counted`, with NaN for any masked entries of the terms that remain."""
            own = sites[name]
            return counted(
                name, values if own.seen[own.counted].all() else np.where(own.seen, values, np.nan), *draw
            )

        likelihood, predictive = {}, {}
        if likely or predicted:
            with on_host(), blaming_user("The NumPyro model"):
                keys = jax.random.split(jax.random.key(seed), len(jax.tree.leaves(draws)[0]))
                likelihood, predictive = jax.device_get(self._call(of_draws, draws, keys))
        groups = Groups(
            {name: seen(name, each) for name, each in observed.items()},
            self._constants(observed),
            {name: counted(name, each, slice(None)) for name, each in likelihood.items()},
            {name: seen(name, each, slice(None)) for name, each in predictive.items()},
            {},
        )
        factors = [name for name in sites if name not in observed]
        weighted = [name for name in likely if sites[name].weighted]
        return groups, list(left_out("factor", factors, weighted, likely, predicted))

    def log_priors(self, draws: Any) -> tuple[Group, list[Notice]]:
        from numpyro import handlers

        names = [name for name in self.sites.shapes if name not in self.sites.imputed]

        def of_draws(args: Any, kwargs: Any, each: Any) -> Any:
            def terms(params: Any) -> dict[str, Any]:
                fixed = handlers.substitute(self.model, self._latent(args, kwargs, params))
                trace = handlers.trace(fixed).get_trace(*args, **kwargs)
                return {name: scaled_terms(trace[name]) for name in names}

            return jax.lax.map(terms, each, batch_size=AT_ONCE)

        with on_host(), blaming_user("The NumPyro model"):
            found = jax.device_get(self._call(of_draws, draws))
        notices = partial_prior("log_prior", "leaves out", "site", self._free_terms())
        return {name: Variable(found[name]) for name in names}, notices

    def prior_draws(self, count: int, seed: int) -> tuple[Mapping[str, Any], list[Notice]] | None:
        if not all(site.drawable for site in self.outline().values() if site.kind == "latent"):
            return None

        def of_keys(args: Any, kwargs: Any, keys: Any) -> Any:
            return jax.lax.map(
                partial(draw_sites, self.sites, self.model, args, kwargs, {}), keys, batch_size=AT_ONCE
            )

        with on_host(), blaming_user("The NumPyro model"):
            found = jax.device_get(self._call(of_keys, jax.random.split(jax.random.key(seed), count)))
        return found, partial_prior("prior", "leaves out", "site", self._free_terms())

    def drawn(self, draws: Any, names: Sequence[str], seed: int) -> dict[str, np.ndarray]:
        """The discrete sites in `names`, drawn from their priors given each draw of the other sites."""
        from numpyro import handlers

        def of_draw(args: Any, kwargs: Any, draw: Any) -> Any:
            given = {
                name: each for name, each in self._latent(args, kwargs, draw[0]).items() if name not in names
            }
            fixed = handlers.substitute(handlers.seed(self.model, draw[1]), given)
            trace = handlers.trace(fixed).get_trace(*args, **kwargs)
            return self.sites.cut({name: trace[name]["value"].astype(int) for name in names})

        def of_draws(args: Any, kwargs: Any, *each: Any) -> Any:
            return jax.lax.map(partial(of_draw, args, kwargs), each, batch_size=AT_ONCE)

        with on_host(), blaming_user("The NumPyro model"):
            keys = jax.random.split(jax.random.key(seed), len(jax.tree.leaves(draws)[0]))
            return jax.device_get(self._call(of_draws, draws, keys))

    def prior_model(self, model: Model) -> tuple[Model, list[Notice]]:
        keeping = self.observations(model).keeping
        assert keeping is not None
        factors = [name for name, each in self.observed().items() if each.value is None]
        return keeping(np.array(False)), partial_prior("prior", "includes", "factor", factors)

    def log_constant(self, draws: Any) -> Constant:
        def trace(params: Any) -> dict[str, Any]:
            return self.terms().trace(params, jax.tree.map(jnp.asarray, self.arrays) if self.traced else None)

        def log_densities(params: Any) -> dict[str, Any]:
            sites = trace(params)
            return {name: _log_prior(sites, name) for name in params}

        kinds: list[list[str]] = []

        def read(params: Any) -> None:
            own = {name: site for name, site in trace(params).items() if name in params}
            normalised = [
                name for name, site in own.items() if is_normalised(site["fn"]) and site["scale"] is None
            ]
            kinds.append([*normalised, *self.sites.imputed])
            kinds.append([name for name, site in own.items() if not is_real(site["fn"])])
            kinds.append([name for name, site in own.items() if is_flat(site["fn"])])

        with on_host():
            jax.eval_shape(read, self.sites.zeros())
        factors = self._free_terms()
        free_terms = [f"the site {listed(factors)}"] if factors else []
        normalised, constrained, flat = kinds
        return SitePriors(
            log_densities, normalised, constrained, flat, free_terms, list(draws) if factors else []
        ).constant(draws)

    def _free_terms(self) -> list[str]:
        """The factors, and the observed sites whose values are computed from latent ones."""
        return [name for name, each in self.observed().items() if each.value is None or each.latent.any()]

    def terms(self, observed: Sequence[str] = ()) -> SiteTerms:
        return SiteTerms(self.model, self.skeleton, () if self.traced else self.arrays, self.sites, observed)

    def _call(self, function: Callable[..., Any], *more: Any) -> Any:
        """Compile and call `function(args, kwargs, *more)`, where args and kwargs are the model's."""
        compiled = Effort.LEAST.jit(
            lambda data, *rest: function(*self.skeleton.fill(self.arrays if data is None else data), *rest)
        )
        return compiled(self.arrays if self.traced else None, *more)

    def _latent(self, args: Any, kwargs: Any, params: Any) -> dict[str, Any]:
        return self.sites.constrained_values(self.model, args, kwargs, jax.tree.map(jnp.asarray, params))

    @once
    def observed(self) -> dict[str, _ObservedSite]:
        from numpyro import handlers

        def described(site: dict[str, Any], elsewhere: Any) -> _ObservedSite:
            law, is_switched = site["fn"], site["name"] in self.sites.switched
            mask = None if is_switched else mask_of(law)
            terms = law.log_prob(site["value"]).shape
            entries = terms + law.event_shape
            return _ObservedSite(
                None if is_factor(law) else jnp.broadcast_to(site["value"], entries),
                jnp.broadcast_to(True if mask is None else mask, terms),
                jnp.broadcast_to(is_switched or entry_mask(law), entries),
                site["scale"] is not None and jnp.any(site["scale"] != 1),
                jnp.broadcast_to(jnp.abs(1.0 * elsewhere - site["value"]) > 0, entries),
            )

        def read(args: Any, kwargs: Any) -> Any:
            zeros = self.sites.zeros()
            moved = {name: probe_offsets(each.size, 0).reshape(each.shape) for name, each in zeros.items()}
            fixed = (handlers.substitute(self.model, self._latent(args, kwargs, at)) for at in (zeros, moved))
            here, there = (handlers.trace(each).get_trace(*args, **kwargs) for each in fixed)
            return {
                name: described(site, there[name]["value"])
                for name, site in here.items()
                if site.get("is_observed")
            }

        with on_host(), blaming_user("The NumPyro model"):
            return jax.device_get(self._call(read))

    def _of_draw(self, likely: list[str], predicted: list[str], args: Any, kwargs: Any, draw: Any) -> Any:
        import numpyro
        from numpyro import handlers
        from numpyro.infer import log_likelihood

        def replicate(site: dict[str, Any]) -> Any:
            """A draw in place of a site's data. Of all handlers, only `substitute` reaches inside `scan`."""
            if site["type"] != "sample" or site["name"] not in predicted:
                return None
            # A site takes its data's shape, which its distribution may only broadcast to.
            site["fn"] = site["fn"].expand(site["fn"].log_prob(site["value"]).shape)
            for part in parts_of(site["fn"]):
                if getattr(part, "total_count_max", 0) is None:  # a multinomial must know it when compiled
                    part.total_count_max = int(self.observed()[site["name"]].value.sum(axis=-1).max())
            return site["fn"].sample(numpyro.prng_key())

        def pointwise(params: Any) -> dict[str, Any]:
            terms = log_likelihood(
                self.model, self._latent(args, kwargs, params), *args, batch_ndims=0, **kwargs
            )
            return {name: terms[name] for name in likely}

        params, key = draw
        fixed = handlers.substitute(self.model, self._latent(args, kwargs, params))
        again = handlers.seed(handlers.substitute(fixed, substitute_fn=replicate), key)
        trace = handlers.trace(again).get_trace(*args, **kwargs) if predicted else {}
        predictions = {name: trace[name]["value"] for name in predicted}
        return widened(pointwise, params) if likely else {}, predictions

    def _constants(self, observed: Mapping[str, np.ndarray]) -> Group:
        """The model's numeric arguments, except those that equal an observed site's value."""
        found = {}
        for name, leaf in self._arguments().items():
            has_values = hasattr(leaf, "dtype") or isinstance(leaf, int | float)
            if not has_values or (value := np.asarray(leaf)).dtype.kind not in "biuf":
                continue
            if not any(np.array_equal(value, each, equal_nan=True) for each in observed.values()):
                found[name] = Variable(value)
        return found


def _log_prior(trace: Mapping[str, Any], name: str) -> Any:
    """A latent site's log density, plus the log Jacobian of its transform if it has one."""
    return sum(jnp.sum(scaled_terms(trace[own])) for own in (name, f"_{name}_log_det") if own in trace)
