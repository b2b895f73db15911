"""From a `Model` to a checked `LogDensity`."""

from collections.abc import Mapping
from typing import Any

from ububu_dist.density.interface import LogDensity
from ububu_dist.density.limits import check_options
from ububu_dist.density.model import Model
from ububu_dist.density.native import NativeDensity, is_native
from ububu_dist.job.options import Estimator


def checked_density(model: Model, start: Mapping[str, Any], estimator: Estimator) -> LogDensity:
    """Flatten a model, and find a point to start from. JAX is imported only if the model is written in it.

    Args:
        model: The user's model.
        start: Starting values by name, on the constrained scale.
        estimator: The options that the model must be able to serve.

    Raises:
        InputError: The model or an option cannot be used.
        NumericalError: No point was found where the density and its gradient are finite.
    """
    if is_native(model):
        density: LogDensity = NativeDensity(model, start)
    else:
        from ububu_dist.density.traced.target import Target

        density = Target(model, start)
    check_options(density, estimator)
    if estimator.gradients == "svrg":
        from ububu_dist.density.traced.minibatches import check_svrg
        from ububu_dist.density.traced.target import to_jax

        check_svrg(to_jax(density), estimator.minibatch)
    return density
