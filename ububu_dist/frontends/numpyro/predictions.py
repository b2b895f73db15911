"""Runs a NumPyro model forwards from posterior draws, on data that it was not fitted to."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from ububu_dist.base.compiling import Effort
from ububu_dist.base.memo import once
from ububu_dist.base.notices import Notice
from ububu_dist.data.table import listed
from ububu_dist.density.matching import Matched, PosteriorDraws, cannot_grow, drawn_afresh
from ububu_dist.density.traced.placement import on_host
from ububu_dist.density.traced.trees import Skeleton, frames_as_dicts
from ububu_dist.density.user_code import blaming_user
from ububu_dist.density.workflow import Workflow, left_out
from ububu_dist.errors import InputError
from ububu_dist.frontends.numpyro.outline import SCAN_STEP, SiteOutline, outline_of
from ububu_dist.frontends.numpyro.sites import IMPUTED

AT_ONCE = 64  # draws
_INDEPENDENT = "Give its entries independent priors in a plate, or write a series with scan."


@dataclass(eq=False)
class ForwardWorkflow(Workflow):
    """What can be done with any NumPyro model, even one whose outcomes are discrete and not observed."""

    model: Callable[..., Any]
    skeleton: Skeleton
    arrays: Sequence[np.ndarray]

    def axes(self) -> Mapping[str, Sequence[str | None]]:
        return dict.fromkeys(self._arguments(), ()) | {
            name: each.dims for name, each in self.outline().items()
        }

    def predictions(self, posterior: PosteriorDraws, seed: int) -> tuple[dict[str, np.ndarray], list[Notice]]:
        sites = self.outline()
        latent = [name for name, each in sites.items() if each.kind == "latent"]
        # With obs_mask, the draws hold the fitted rows' imputed values, which new rows do not share.
        outcomes = {own for name in posterior.observed for own in (name, name.removesuffix("_observed"))}
        rows = [
            name for name in latent if name.endswith(IMPUTED) or outcomes & {name, name.replace("/", ".")}
        ]
        states = [name for name in latent if name not in rows and sites[name].discrete]
        afresh = [
            name
            for name in states
            if not sites[name].scanned and posterior.is_of_other_rows(name, sites[name].shape)
        ]
        rows += afresh
        fitted = [name for name in latent if name not in rows and posterior.has(name)]
        if not fitted:
            raise InputError(
                f"The draws have none of the model's latent sites, {listed(latent)}. Give its own draws."
            )
        matched = {name: posterior.matched(name, sites[name].shape) for name in fitted}
        unfitted = [name for name in latent if name not in (*rows, *fitted)]
        for name in fitted:
            _check_match(name, sites[name], matched[name], posterior)
        for name in (name for name in unfitted if not sites[name].drawable):
            raise cannot_grow(name, "that is improper or scaled", _INDEPENDENT)
        grown = [name for name in fitted if matched[name].grown]
        factors = [name for name, each in sites.items() if each.kind == "factor"]

        def of_draws(args: Any, kwargs: Any, values: Any, keys: Any) -> Any:
            run = _ForwardRun(self.model, args, kwargs, sites, matched)
            first = jax.tree.map(lambda each: each[0], (values, keys))
            for name in (name for name in grown if factors and run.has_factor_of(name, *first)):
                remedy = "State its prior as a distribution, and skip any other factor when you predict."
                raise cannot_grow(name, f"the factor {listed(factors)} depends on it", remedy)
            continued = run.continued(*first)
            return jax.lax.map(lambda draw: run.results(continued, *draw), (values, keys), batch_size=AT_ONCE)

        with on_host():
            keys = jax.random.split(jax.random.key(seed), posterior.size)
            values = {name: each.values for name, each in matched.items()}
            found = self._run(
                lambda *call: jax.device_get(Effort.LEAST.jit(call[0])(*call[1:])), of_draws, values, keys
            )
        notices = [*left_out("factor", factors, [], [], list(found)), *drawn_afresh(afresh)]
        if unfitted:
            message = f"The draws have no {listed(unfitted)}, so the values come from the prior."
            notices.append(Notice("unfitted", f"{message} If that is not meant, give draws of this model."))
        return {name: np.array(found[name]) for name in sites if name in found}, notices

    def forecasts(self) -> bool:
        """Whether the model runs forwards, and observes a site inside `scan`."""
        with suppress(InputError):
            return any(each.kind == "observed" and each.scanned for each in self.outline().values())
        return False

    @once
    def outline(self) -> dict[str, SiteOutline]:
        found = {}
        with on_host():
            self._run(jax.eval_shape, lambda *arguments: found.update(outline_of(self.model, *arguments)))
        return found

    def _run(self, how: Callable[..., Any], function: Callable[..., Any], *more: Any) -> Any:
        """Trace `function(args, kwargs, *more)` by `how`. The data are constants if their values are read."""

        def filled(data: Any, *rest: Any) -> Any:
            return function(*self.skeleton.fill(self.arrays if data is None else data), *rest)

        with suppress(Exception):  # any other failure happens again below
            return how(filled, self.arrays, *more)
        with blaming_user("The NumPyro model"):
            return how(filled, None, *more)

    def _arguments(self) -> dict[str, Any]:
        """The leaves of the model's arguments, by name."""
        args, kwargs = self.skeleton.fill(self.arrays)
        named = {f"argument_{number}": each for number, each in enumerate(args)} | kwargs
        with suppress(TypeError, ValueError):
            named = inspect.signature(self.model).bind_partial(*args).arguments | kwargs
        leaves = jax.tree.flatten_with_path(frames_as_dicts(named))[0]
        return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


@dataclass(eq=False)
class _ForwardRun:
    """The model on its arguments. Each method takes one draw of the `matched` sites, and a random key."""

    model: Callable[..., Any]
    args: Any
    kwargs: Any
    sites: Mapping[str, SiteOutline]
    matched: Mapping[str, Matched]

    def results(self, continued: Sequence[str], values: Any, key: Any) -> dict[str, Any]:
        """The outcomes and deterministic values. Later sites read an observed site's data, not its draw."""
        own, *keys = jax.random.split(key, 1 + len(self.sites))
        trace, found = self._trace(values, own), {}
        for (name, outline), key in zip(self.sites.items(), keys, strict=True):
            law = trace[name].get("fn")
            if outline.kind == "observed" and name not in continued:
                found[name] = law.expand(outline.shape[: len(outline.shape) - law.event_dim]).sample(key)
            elif outline.kind != "factor" and name not in self.matched:
                found[name] = trace[name]["value"]
        return found

    def continued(self, values: Any, key: Any) -> list[str]:
        """The observed sites whose data end before their `scan` does, so that NumPyro draws the rest."""

        def value(name: str, key: Any) -> Any:
            return self._trace(values, key)[name]["value"]

        return [
            name
            for name, each in self.sites.items()
            if each.kind == "observed" and each.scanned and _reads(partial(value, name), key)
        ]

    def has_factor_of(self, name: str, values: Any, key: Any) -> bool:
        def factors(value: Any) -> list[Any]:
            trace = self._trace(values | {name: value}, key)
            own = (trace[other] for other, each in self.sites.items() if each.kind == "factor")
            return [site["fn"].log_prob(site["value"]) for site in own]

        return _reads(factors, values[name])

    def _trace(self, values: Any, key: Any) -> dict[str, Any]:
        from numpyro import handlers

        def fitted(site: dict[str, Any]) -> Any:
            if site["type"] != "sample" or site["name"] not in values:
                return None
            own, step = self.matched[site["name"]], site["infer"].get(SCAN_STEP, ...)
            if not own.grown:
                return values[site["name"]][step]
            fresh = site["fn"].sample(site["kwargs"]["rng_key"], site["kwargs"]["sample_shape"])
            return jnp.where(jnp.asarray(own.known)[step], values[site["name"]][step], fresh)

        fixed = handlers.substitute(handlers.seed(self.model, key), substitute_fn=fitted)
        return handlers.trace(fixed).get_trace(*self.args, **self.kwargs)


def _check_match(name: str, site: SiteOutline, matched: Matched, posterior: PosteriorDraws) -> None:
    if site.scanned:
        steps = matched.places[0][: posterior.fitted_shape(name)[0]]
        if site.backwards or not np.array_equal(steps, np.arange(len(steps))):
            raise InputError(
                f'"{name}" is inside scan, so each step depends on those before it. Scan forwards, over the '
                "fitted steps in their order and then over any new ones."
            )
    if matched.grown and not site.drawable:
        raise cannot_grow(name, "that is improper or scaled", _INDEPENDENT)
    if matched.grown and matched.grown[-1] >= len(site.shape) - site.dependent:
        raise cannot_grow(name, "they are not independent of the fitted ones", _INDEPENDENT)


def _reads(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether any operation that the function's result needs reads the argument."""
    program = jax.make_jaxpr(function)(argument).jaxpr
    return any(dce_jaxpr(program, [True] * len(program.outvars))[1])
