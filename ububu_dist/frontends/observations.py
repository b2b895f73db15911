"""The `Observations` of a model in JAX: a scorer of each observation, and the model with some left out."""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ububu_dist.density.model import Function, Model
from ububu_dist.density.traced.tracing import Trace
from ububu_dist.density.traced.widening import has_float32, widened
from ububu_dist.density.user_code import call
from ububu_dist.density.workflow import Workflow
from ububu_dist.errors import InputError

Counted = Mapping[str, np.ndarray]  # for each observed variable, which of its terms are observations


def refuse_weights(weights: str | None) -> None:
    if weights is not None:
        raise InputError(
            "weights names a data vector of a Stan program, and this model is not in Stan. Leave it out: "
            "the observations are weighted without it."
        )


def scoring(
    model: Model, terms: Function, data: Any, counted: Counted, dims: Mapping[str, Sequence[str | None]]
) -> Model:
    """The model with the pointwise log likelihoods as its only outputs.

    Args:
        model: The whole model.
        terms: Takes `(params, data)`, and returns each observed variable's log likelihood terms, by name.
        data: The arrays that `terms` takes, or None if it takes the model's own.
        counted: The terms to report. A variable with any other terms is flattened.
        dims: The names of each variable's axes.
    """
    partly = {name: mask for name, mask in counted.items() if not mask.all()}

    def observables(params: Any, data: Any) -> Any:
        is_wide = jax.tree.leaves(params)[0].dtype == np.float64
        narrows = is_wide and has_float32(Trace.of(terms, params, data))
        found = widened(terms, params, data) if narrows else terms(params, data)
        return OrderedDict((name, found[name][partly.get(name, ...)]) for name in names)

    names = list(counted)
    return replace(
        model,
        observables=jax.jit(observables),
        observable_data=data,
        keep_parameters=False,
        labels={name: axes for name, axes in model.labels.items() if name not in counted},
        dims={name: dims[name] for name in names if name in dims and name not in partly},
    )


def masking(model: Model, data: Any, counted: Counted, **functions: Any) -> Callable[[np.ndarray], Model]:
    """An `Observations.keeping`. Each model that it returns has the data `(data, masks)`.

    A single boolean stands for every observation.

    Args:
        model: The whole model.
        data: Data that the model's own functions can take.
        counted: The terms that are observations. Each variable has a mask of the same shape, in this order.
        **functions: The fields of `Model` that state the density, as functions of `(params, (data, masks))`.
    """
    unmasked: dict[str, Any] = {
        "observables": _ignoring_masks(model.observables)
        if model.observable_data is None
        else model.observables,
        "priors": _ignoring_masks(model.priors),
        "start_from": _start_ignoring_masks(model.start_from),
    }
    unstated: dict[str, Any] = dict.fromkeys(
        [
            "logdensity",
            "gradient",
            "log_prior",
            "log_likelihood",
            "likelihood_gradient",
            "hessian",
            "whitening",
        ]
    )
    template = replace(model, **(unmasked | unstated | functions), workflow=Workflow())
    ends = np.cumsum([mask.sum() for mask in counted.values()])

    def keeping(kept: np.ndarray) -> Model:
        masks = [np.zeros(mask.shape, bool) for mask in counted.values()]
        parts = np.split(np.broadcast_to(kept, ends[-1]), ends[:-1])
        for mask, places, part in zip(masks, counted.values(), parts, strict=True):
            mask[places] = part
        return replace(template, data=(data, masks))

    return keeping


def kept_sum(terms: Any, mask: Any) -> Any:
    """The sum of the terms that a mask keeps. A term that is left out may be infinite."""
    return jnp.sum(jnp.where(mask, terms, 0))


def _ignoring_masks(function: Function | None) -> Function | None:
    return function and (lambda params, data: call(function, params, data[0]))


def _start_ignoring_masks(start_from: Function | None) -> Function | None:
    if start_from is None:
        return None
    return lambda given, key, data: call(partial(start_from, given), key, data[0])
