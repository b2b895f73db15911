"""A NumPyro model's data, pointwise likelihood and predictions."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ububu_dist.compiling import Effort
from ububu_dist.frontends.numpyro.sites import Sites, mask_of
from ububu_dist.models.placement import on_host
from ububu_dist.models.trees import Skeleton, is_pandas
from ububu_dist.models.user_code import blaming_user
from ububu_dist.models.workflow import (
    Constant,
    Group,
    Groups,
    Variable,
    Wanted,
    Workflow,
    chosen,
    prior_notices,
)
from ububu_dist.multilevel.records import Notice

_AT_ONCE = 64  # draws


@dataclass(eq=False)
class NumpyroWorkflow(Workflow):
    model: Callable[..., Any]
    skeleton: Skeleton
    arrays: Sequence[np.ndarray]
    traced: bool  # whether the model takes its arrays as JAX's arguments
    sites: Sites

    def inputs(self) -> Mapping[str, Sequence[Any]]:
        leaves = [
            each.select_dtypes(["number", "bool"]).astype(float) if hasattr(each, "columns") else each
            for each in self.skeleton.constants
        ]
        own = [np.asarray(each) if is_pandas(each) else each for each in leaves]
        return {"arguments": own if self.traced else [*own, *self.arrays]}

    def groups(self, draws: Any, wanted: Wanted, seed: int) -> tuple[Groups, list[Notice]]:
        observed, counted = self._observed
        terms = observed if observed and wanted.log_likelihood is True else counted
        likely = chosen("log_likelihood", wanted.log_likelihood, terms)
        predicted = chosen("predictive", wanted.predictive, observed)

        def of_draws(args: Any, kwargs: Any, *each: Any) -> Any:
            return jax.lax.map(
                partial(self._of_draw, likely, predicted, args, kwargs), each, batch_size=_AT_ONCE
            )

        def variables(values: Mapping[str, np.ndarray], *draw: slice) -> Group:
            """Without the entries that a mask leaves out."""
            places: Any = {name: ... if mask.all() else (*draw, mask) for name, mask in counted.items()}
            return {name: Variable(each[places[name]]) for name, each in values.items()}

        likelihood, predictive = {}, {}
        if likely or predicted:
            with on_host(), blaming_user("The NumPyro model"):
                keys = jax.random.split(jax.random.key(seed), len(jax.tree.leaves(draws)[0]))
                found = jax.device_get(self._call(of_draws, draws, keys))
            likelihood, predictive = (variables(each, slice(None)) for each in found)
        return Groups(variables(observed), self._constants(observed), likelihood, predictive, {}), []

    def log_constant(self, draws: Any) -> Constant:
        import numpyro.distributions as dist

        flat, doubtful = [], []
        wrappers = dist.ExpandedDistribution, dist.MaskedDistribution, dist.Independent

        def read(args: Any, kwargs: Any) -> None:
            trace = self._trace(args, kwargs, self.sites.zeros())
            for name in (name for name in self.sites.shapes if name not in self.sites.imputed):
                prior = trace[name]["fn"]
                while isinstance(prior, wrappers):
                    prior = prior.base_dist
                if isinstance(prior, dist.ImproperUniform):
                    flat.append(name)
                elif name in self.sites.masked or trace[name]["scale"] is not None:
                    doubtful.append(name)

        with on_host():
            jax.eval_shape(lambda: read(*self.skeleton.fill(self.arrays)))
        return Constant(0.0, prior_notices(flat, doubtful, "Take any mask or scale off it."))

    def _call(self, function: Callable[..., Any], *more: Any) -> Any:
        """`function(args, kwargs, *more)`, compiled."""
        compiled = Effort.LEAST.jit(
            lambda data, *rest: function(*self.skeleton.fill(self.arrays if data is None else data), *rest)
        )
        return compiled(self.arrays if self.traced else None, *more)

    def _latent(self, args: Any, kwargs: Any, params: Any) -> dict[str, Any]:
        from numpyro.infer.util import constrain_fn

        return constrain_fn(self.model, args, kwargs, self.sites.whole(jax.tree.map(jnp.asarray, params)))

    def _trace(self, args: Any, kwargs: Any, params: Any) -> dict[str, Any]:
        from numpyro import handlers

        fixed = handlers.substitute(self.model, self._latent(args, kwargs, params))
        return handlers.trace(fixed).get_trace(*args, **kwargs)

    @cached_property
    def _observed(self) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The observed sites' values; and for those and any factors, which terms count."""
        import numpyro.distributions as dist

        def read(args: Any, kwargs: Any) -> Any:
            values, counted = {}, {}
            for name, site in self._trace(args, kwargs, self.sites.zeros()).items():
                if site["type"] == "sample" and site["is_observed"]:
                    law, mask = site["fn"], mask_of(site["fn"])
                    shape = law.log_prob(site["value"]).shape
                    counted[name] = jnp.broadcast_to(True if mask is None else mask, shape)
                    if law.event_shape != dist.Unit(0.0).event_shape:
                        values[name] = jnp.broadcast_to(site["value"], shape + law.event_shape)
            return values, counted

        with on_host(), blaming_user("The NumPyro model"):
            return jax.device_get(self._call(read))

    def _of_draw(self, likely: list[str], predicted: list[str], args: Any, kwargs: Any, draw: Any) -> Any:
        from numpyro import handlers
        from numpyro.infer import log_likelihood
        from numpyro.primitives import Messenger

        class Unobserved(Messenger):
            """A site takes its data's shape, which its distribution may only broadcast to."""

            def process_message(self, site: dict[str, Any]) -> None:
                if site["type"] == "sample" and site["name"] in predicted and site["value"] is not None:
                    site["fn"] = site["fn"].expand(site["fn"].log_prob(site["value"]).shape)
                    site["value"], site["is_observed"] = None, False

        params, key = draw
        latent = self._latent(args, kwargs, params)
        terms = log_likelihood(self.model, latent, *args, batch_ndims=0, **kwargs) if likely else {}
        again = handlers.seed(handlers.substitute(Unobserved(self.model), latent), key)
        trace = handlers.trace(again).get_trace(*args, **kwargs) if predicted else {}
        return {name: terms[name] for name in likely}, {name: trace[name]["value"] for name in predicted}

    def _constants(self, observed: Mapping[str, np.ndarray]) -> Group:
        """The model's numeric arguments, but for the observations themselves."""
        args, kwargs = self.skeleton.fill(self.arrays)
        named = {f"argument_{number}": each for number, each in enumerate(args)} | kwargs
        with suppress(TypeError, ValueError):
            named = inspect.signature(self.model).bind_partial(*args).arguments | kwargs
        found = {}
        framed = jax.tree.map(lambda leaf: dict(leaf.items()) if hasattr(leaf, "columns") else leaf, named)
        for path, leaf in jax.tree.flatten_with_path(framed)[0]:
            if (
                not (hasattr(leaf, "dtype") or isinstance(leaf, int | float))
                or (value := np.asarray(leaf)).dtype.kind not in "biuf"
            ):
                continue
            if not any(np.array_equal(value, each, equal_nan=True) for each in observed.values()):
                found[jax.tree_util.keystr(path, simple=True, separator=".")] = Variable(value)
        return found
