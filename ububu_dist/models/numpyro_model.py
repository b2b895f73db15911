"""NumPyro models as `Model`s."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np

from ububu_dist.errors import InputError, ModelCodeError, install_remedy
from ububu_dist.models.host import on_host, to_device
from ububu_dist.models.model import Model
from ububu_dist.models.numpyro_priors import site_priors
from ububu_dist.models.trees import Skeleton, is_pandas, split_arrays
from ububu_dist.models.user_code import blaming_user


def from_numpyro(model: Callable[..., Any], *args: Any, **kwargs: Any) -> Model:
    """The posterior of `model(*args, **kwargs)`.

    Chains run on the unconstrained scale. Latent and deterministic sites are reported on their own scale.
    """
    if find_spec("numpyro") is None:
        raise InputError(f"from_numpyro needs NumPyro. {install_remedy('numpyro')}")
    try:
        return _posterior(model, *split_arrays((args, kwargs), keep_pandas=True))
    except ModelCodeError as error:
        if not any(map(is_pandas, jax.tree.leaves((args, kwargs)))):
            raise
        # NumPyro could not run it either. JAX refuses pandas objects in arithmetic, but takes their values.
        with suppress(ModelCodeError):
            return _posterior(model, *split_arrays((args, kwargs)))
        raise ModelCodeError(f"{error} If a pandas argument is the cause, pass its .to_numpy().") from None


def _posterior(model: Callable[..., Any], skeleton: Skeleton, arrays: tuple[np.ndarray, ...]) -> Model:
    from numpyro.infer.util import constrain_fn, potential_energy

    found: list[tuple[dict[str, np.ndarray], bool]] = []
    with on_host(), blaming_user("The NumPyro model"):
        # Only shapes are wanted, and running the model for real would compile each of its operations.
        jax.eval_shape(lambda: found.append(_latent_sites(model, *skeleton.fill(arrays))))
    init, constrained = found[0]

    # Tracing a NumPyro model is slow. Under jit, the set-up's several programs share one trace.
    @jax.jit
    def logdensity(params: Any, data: Any) -> Any:
        return -potential_energy(model, *skeleton.fill(arrays if data is None else data), params)

    @jax.jit
    def observables(params: Any, data: Any) -> Any:
        arguments = skeleton.fill(arrays if data is None else data)
        return constrain_fn(model, *arguments, params, return_deterministic=True)

    @jax.jit
    def priors(params: Any, data: Any) -> Any:
        args, kwargs = skeleton.fill(arrays if data is None else data)
        return site_priors(model, args, kwargs, params)

    if _accepts_traced_data(logdensity, init, arrays):
        # Rebinding drops the functions' own reference to the arrays, so that they travel only as data.
        data, arrays = arrays, ()
    else:
        data = None
        with on_host(), blaming_user("The NumPyro model"):
            jax.eval_shape(logdensity, init, None)
    return Model(logdensity, init, data, observables if constrained else None, priors=priors)


def _latent_sites(model: Callable[..., Any], args: Any, kwargs: Any) -> tuple[dict[str, np.ndarray], bool]:
    """An unconstrained start for each latent site, and whether anything is reported on another scale."""
    from numpyro import handlers
    from numpyro.distributions.transforms import IdentityTransform, biject_to
    from numpyro.infer import init_to_feasible

    def start(site: dict[str, Any]) -> Any:
        if site["type"] == "sample" and not site["is_observed"] and site["fn"].support.is_discrete:
            raise InputError(
                f'The latent site "{site["name"]}" is discrete, and Langevin dynamics needs gradients. '
                "Sum it out of the model (for example with MixtureSameFamily), or pass obs= if it is "
                "observed."
            )
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise InputError(
                f'The plate "{site["name"]}" subsamples, which would bias the result. Remove subsample_size.'
            )
        return init_to_feasible(site)

    trace = handlers.trace(handlers.substitute(handlers.seed(model, 0), substitute_fn=start)).get_trace(
        *args, **kwargs
    )
    _warn_of_slips([site for site in trace.values() if site["type"] == "sample" and site["is_observed"]])
    init, constrained = {}, False
    for name, site in trace.items():
        if site["type"] == "sample" and not site["is_observed"]:
            transform = biject_to(site["fn"].support)
            init[name] = np.zeros(transform.inverse_shape(np.shape(site["value"])))
            constrained |= not isinstance(getattr(transform, "base_transform", transform), IdentityTransform)
        constrained |= site["type"] == "deterministic"
    if not init:
        raise InputError("The NumPyro model has no latent sample site. Leave obs= off the unknowns.")
    return init, constrained


def _warn_of_slips(observed: list[dict[str, Any]]) -> None:
    """Both are valid NumPyro, and seldom meant."""
    if not observed:
        warnings.warn("No site is observed, so this estimates the prior. Was the data passed?", stacklevel=1)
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


def _accepts_traced_data(logdensity: Callable[..., Any], init: Any, arrays: Any) -> bool:
    """NumPyro lets a model look at its arguments' values, as in np.unique. Those must stay constants."""
    try:
        with on_host():
            jax.eval_shape(logdensity, init, to_device(arrays, np.float64))
    except Exception:
        return False
    return True
