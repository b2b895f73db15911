"""NumPyro models as `Model`s."""

from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np

from ububu_dist.density.model import Model
from ububu_dist.density.traced.placement import kinds_of, on_host
from ububu_dist.density.traced.trees import Skeleton, is_pandas, split_arrays
from ububu_dist.density.user_code import blaming_user
from ububu_dist.errors import InputError, ModelCodeError, install_remedy
from ububu_dist.frontends.discrete.joint import UnsummableError
from ububu_dist.frontends.discrete.model import summed_out
from ububu_dist.frontends.numpyro.deferred import EmptyWorkflow, has_no_rows, refusing
from ububu_dist.frontends.numpyro.discrete import joint_model, with_jax_observations, with_matching_carries
from ububu_dist.frontends.numpyro.plates import with_whole_plates
from ububu_dist.frontends.numpyro.predictions import ForwardWorkflow
from ububu_dist.frontends.numpyro.priors import site_priors
from ububu_dist.frontends.numpyro.sites import (
    Sites,
    draw_sites,
    read_sites,
    without_unused,
)
from ububu_dist.frontends.numpyro.workflow import NumpyroWorkflow

_BOUNDING = "for example, use TruncatedDistribution(prior, low=y.max())"
_FORECASTS = (
    "The model's scan runs past the end of its data, so it serves only for ub.predict. To fit it, give "
    "data for every step."
)
_UNOBSERVED = "No site is observed, so this estimates the prior. Was the data passed?"


def from_numpyro(model: Callable[..., Any], *args: Any, **kwargs: Any) -> Model:
    """The posterior of the NumPyro model `model(*args, **kwargs)`.

    Chains run on the unconstrained scale. Latent and deterministic sites are reported on their own scale.
    A plate's `subsample_size` is ignored, so the posterior is that of all the data. A discrete latent site
    `z` is summed out, and `P(z)` is reported in its place.

    Args:
        model: A function with `numpyro.sample` statements.
        *args: The model's positional arguments, such as its data.
        **kwargs: The model's keyword arguments.

    Returns:
        A model for `estimate`, `sample` or `predict`. If it has no rows, or serves only for `predict`, the
        error is raised when it is estimated.

    Raises:
        InputError: NumPyro is not installed; or the model has no continuous latent site, or a discrete
            one that cannot be summed out.
        ModelCodeError: The model raised an exception.
    """
    if find_spec("numpyro") is None:
        raise InputError(f"from_numpyro needs NumPyro. {install_remedy('numpyro')}")
    model = with_matching_carries(with_whole_plates(model))
    try:
        return _read(model, *split_arrays((args, kwargs), keep_pandas=True))
    except ModelCodeError as error:
        if has_no_rows(model, args, kwargs):  # a plate refuses a size of 0
            cause = str(error).splitlines()[0]
            return refusing(f"The model's data has no rows. Pass at least one. {cause}", EmptyWorkflow())
        if not any(map(is_pandas, jax.tree.leaves((args, kwargs)))):
            raise
        # JAX refuses pandas objects in arithmetic, so try again with their values as arrays.
        with suppress(ModelCodeError):
            return _read(model, *split_arrays((args, kwargs)))
        raise ModelCodeError(f"{error} If a pandas argument is the cause, pass its .to_numpy().") from None


def _read(model: Callable[..., Any], skeleton: Skeleton, arrays: tuple[np.ndarray, ...]) -> Model:
    try:
        return _posterior(model, skeleton, arrays)
    except UnsummableError as error:
        workflow = ForwardWorkflow(model, skeleton, arrays)
        if any(site.kind == "observed" for site in workflow.outline().values()):
            raise InputError(str(error)) from None
        return refusing(str(error), workflow)  # the site may be an outcome, for `predict`
    except ModelCodeError as error:
        # Where the data end before a scan does, NumPyro draws the rest, and asserts that it has a key.
        workflow = ForwardWorkflow(model, skeleton, arrays)
        if "AssertionError" not in str(error) or not workflow.forecasts():
            raise
        return refusing(_FORECASTS, workflow)


def _posterior(model: Callable[..., Any], skeleton: Skeleton, arrays: tuple[np.ndarray, ...]) -> Model:
    from numpyro.infer.util import potential_energy

    found: list[Sites] = []

    def read(_: None, data: Any) -> None:
        found.append(read_sites(model, *skeleton.fill(data)))

    with on_host(), blaming_user("The NumPyro model"):
        # Only shapes are wanted, and running the model for real would compile each of its operations.
        if not _accepts_traced_data(read, None, arrays):
            jax.eval_shape(lambda: read(None, arrays))
        sites = without_unused(found[0], model, *skeleton.fill(arrays))
    model = with_jax_observations(model) if sites.discrete else model
    init, given = sites.zeros() | sites.cut(sites.discrete), arrays

    def arguments(data: Any) -> tuple[Any, Any]:
        return skeleton.fill(arrays if data is None else data)

    # Tracing a NumPyro model is slow. Under jit, the set-up's several programs share one trace.
    @jax.jit
    def logdensity(params: Any, data: Any) -> Any:
        return -potential_energy(sites.fixing(model, params), *arguments(data), sites.whole(params))

    @jax.jit
    def observables(params: Any, data: Any) -> Any:
        return sites.cut(sites.constrained_values(model, *arguments(data), params, deterministic=True))

    @jax.jit
    def priors(params: Any, data: Any) -> Any:
        pairs = site_priors(sites.fixing(model, params), *arguments(data), sites.whole(params), sites.imputed)
        return {name: [sites.cut({name: part})[name] for part in pair] for name, pair in pairs.items()}

    def start_from(given: Any, key: Any, data: Any) -> Any:
        return draw_sites(sites, model, *arguments(data), given, key)

    if _accepts_traced_data(logdensity, init, arrays):
        # Rebinding drops the functions' own reference to the arrays, so that they travel only as data.
        data, arrays = arrays, ()
    else:
        data = None
        with on_host(), blaming_user("The NumPyro model"):
            jax.eval_shape(logdensity, init, None)
    with on_host():
        labels = sites.labels(jax.eval_shape(observables, init, data)) if sites.used else {}
    reported = observables if sites.constrained else None
    workflow = NumpyroWorkflow(model, skeleton, given, data is not None, sites)
    posterior = Model(
        logdensity,
        init,
        data,
        reported,
        priors=priors,
        start_from=start_from,
        labels=labels,
        notes=() if sites.observes else (_UNOBSERVED,),
        bounding=_BOUNDING,
        workflow=workflow,
    )
    if not sites.discrete:
        return posterior
    with blaming_user("The NumPyro model"):
        return summed_out(joint_model(posterior, workflow))


def _accepts_traced_data(function: Callable[..., Any], init: Any, arrays: Any) -> bool:
    """Whether the data can be traced. It cannot if the model needs its values, as np.unique does."""
    try:
        with on_host():
            jax.eval_shape(function, init, kinds_of(arrays, np.float64))
    except Exception:
        return False
    return True
