"""NumPyro models as `Model`s."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ububu_dist.errors import InputError, install_remedy
from ububu_dist.models.host import on_host, to_device
from ububu_dist.models.model import Model
from ububu_dist.models.trees import split_arrays
from ububu_dist.models.user_code import blaming_user


def from_numpyro(model: Callable[..., Any], *args: Any, **kwargs: Any) -> Model:
    """The posterior of `model(*args, **kwargs)`.

    Chains run on the unconstrained scale. Latent and deterministic sites are reported on their own scale.
    """
    try:
        from numpyro.infer.util import constrain_fn, potential_energy
    except ImportError:
        raise InputError(f"from_numpyro needs NumPyro. {install_remedy('numpyro')}") from None

    skeleton, arrays = split_arrays((args, kwargs))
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

    if _accepts_traced_data(logdensity, init, arrays):
        # Rebinding drops the functions' own reference to the arrays, so that they travel only as data.
        data, arrays = arrays, ()
    else:
        data = None
    return Model(logdensity, init, data, observables if constrained else None)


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


def _accepts_traced_data(logdensity: Callable[..., Any], init: Any, arrays: Any) -> bool:
    """NumPyro lets a model look at its arguments' values, as in np.unique. Those must stay constants."""
    try:
        with on_host():
            jax.eval_shape(logdensity, init, to_device(arrays, np.float64))
    except Exception:
        return False
    return True
