"""A NumPyro model's discrete latent sites: their terms, their supports, and draws from their priors."""

from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ububu_dist.density.model import Model
from ububu_dist.density.traced.placement import on_host
from ububu_dist.frontends.discrete.joint import JointModel, discrete_part, split_function, unbounded
from ububu_dist.frontends.discrete.program import sources
from ububu_dist.frontends.discrete.ranges import ranges_within
from ububu_dist.frontends.numpyro.distributions import entry_mask, is_improper, is_normalised
from ububu_dist.frontends.numpyro.observations import SiteTerms, scaled_terms
from ububu_dist.frontends.numpyro.outline import SCAN_STEP
from ububu_dist.frontends.numpyro.workflow import NumpyroWorkflow

_REMEDY = (
    "Give it a Categorical or DiscreteUniform prior up to a largest value, or pass obs= if it is observed."
)


def joint_model(model: Model, workflow: NumpyroWorkflow) -> JointModel:
    """What `summed_out` needs, from a model whose parameters include the discrete sites."""
    sites, site_terms = workflow.sites, workflow.terms()
    normalised: dict[str, bool] = {}
    weighted: dict[str, bool] = {}

    def bounds(params: Any, data: Any) -> dict[str, Any]:
        """Tracing this also fills in `normalised` and `weighted`, for the latent sites."""
        trace = site_terms.trace(params, data)
        for name in params:
            law, is_imputed = trace[name]["fn"], name in sites.imputed
            is_sound = not is_improper(law) and is_normalised(
                _unmasked(law) if name in sites.discrete else law
            )
            weighted[name] = not is_imputed and trace[name]["scale"] is not None
            normalised[name] = is_imputed or (is_sound and not weighted[name])
        return {name: own for name in sites.discrete if (own := _bounds(trace[name]["fn"]))}

    def masks(params: Any, data: Any) -> dict[str, Any]:
        trace = site_terms.trace(params, data)
        return {name: entry_mask(site["fn"]) for name, site in trace.items() if site["is_observed"]}

    discrete = discrete_part(model.init)
    continuous = {name: each for name, each in model.init.items() if name not in discrete}
    with on_host():
        masked = sources(split_function(masks, model.init), continuous, discrete, model.data)
    ranges = ranges_within(bounds, model)

    def values_of(name: str) -> range:
        if name not in ranges:
            raise unbounded(name, _REMEDY)
        return ranges[name]

    # The workflow takes these values where it is given none, so they must be in the supports.
    lowest = {name: np.full_like(sites.discrete[name], own.start) for name, own in ranges.items()}
    workflow.sites = sites._replace(
        discrete={**sites.discrete, **lowest}, switched=tuple(filter(masked.get, masked))
    )
    return JointModel(
        model,
        jax.jit(_terms(site_terms, ranges)),
        values_of,
        workflow.drawn,
        lambda: {name: each.counted for name, each in workflow.observed().items() if each.value is not None},
        lambda: [name for name, each in workflow.observed().items() if each.value is None],
        lambda name: weighted[name] if name in weighted else bool(workflow.observed()[name].weighted),
        normalised.__getitem__,
    )


def with_matching_carries(model: Callable[..., Any]) -> Callable[..., Any]:
    """The same model, in which each `scan` keeps the dtype of an integer carry.

    A discrete state is often started as int32, and in 64-bit mode NumPyro draws the next one as int64.
    """

    def matching(step: Callable[..., Any]) -> Callable[..., Any]:
        def cast(before: Any, after: Any) -> Any:
            is_narrow = (
                getattr(before, "dtype", None) == np.int32 and getattr(after, "dtype", None) == np.int64
            )
            return after.astype(np.int32) if is_narrow else after

        def matched(carry: Any, row: Any) -> Any:
            after, result = step(carry, row)
            is_alike = len({jax.tree.structure(carry), jax.tree.structure(after)}) == 1
            return jax.tree.map(cast, carry, after) if is_alike else after, result

        return matched

    @wraps(model, updated=())
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        from numpyro.contrib.control_flow.scan import scan_wrapper
        from numpyro.primitives import Messenger

        class Casting(Messenger):
            def process_message(self, message: dict[str, Any]) -> None:
                if message.get("fn") is scan_wrapper:
                    message["args"] = matching(message["args"][0]), *message["args"][1:]

        with Casting():
            return model(*args, **kwargs)

    return wrapped


def with_jax_observations(model: Callable[..., Any]) -> Callable[..., Any]:
    """The same model, with its observed values as JAX arrays.

    NumPyro cannot check NumPy data against a traced bound, such as the latent size of a binomial.
    """

    def converted(site: dict[str, Any]) -> Any:
        is_data = site.get("is_observed") and SCAN_STEP not in site["infer"]
        return jnp.asarray(site["value"]) if is_data and isinstance(site["value"], np.ndarray) else None

    @wraps(model, updated=())
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        from numpyro import handlers

        with handlers.substitute(substitute_fn=converted):
            return model(*args, **kwargs)

    return wrapped


def _terms(site_terms: SiteTerms, ranges: Mapping[str, range]) -> Callable[[Any, Any], dict[str, Any]]:
    def prior(name: str, site: dict[str, Any]) -> Any:
        """One term for each entry, even under `to_event`."""
        law, base, value = site["fn"], _unmasked(site["fn"]), site["value"]
        scale = 1 if site["scale"] is None else jnp.asarray(site["scale"])[(..., *[None] * law.event_dim)]
        # NumPyro need not check a support, and entries may have different ones.
        found = jnp.where(base.support(value), scale * base.log_prob(value), -jnp.inf)
        # A masked entry is uniform, so that the sum over its values adds nothing to the evidence. A site
        # with `.mask(False)` has a flat prior, and usually takes its probabilities from a factor.
        is_flat = name in site_terms.sites.imputed or is_improper(law)
        return jnp.where(entry_mask(law), found, 0 if is_flat else -np.log(len(ranges[name])))

    def terms(params: Any, data: Any) -> dict[str, Any]:
        return {
            name: prior(name, site) if name in ranges else scaled_terms(site)
            for name, site in site_terms.trace(params, data).items()
        }

    return terms


def _unmasked(law: Any) -> Any:
    import numpyro.distributions as dist

    while isinstance(law, dist.ExpandedDistribution | dist.MaskedDistribution | dist.Independent):
        law = law.base_dist
    return law


def _bounds(law: Any) -> Sequence[Any]:
    """The lower and the upper bounds of the entries; or nothing, if the support is not such a range."""
    from numpyro.distributions import constraints

    support = _unmasked(law).support
    if isinstance(support, type(constraints.boolean)):
        return 0, 1
    if isinstance(support, constraints.integer_interval):
        return support.lower_bound, support.upper_bound
    return ()
