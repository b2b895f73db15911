"""From a `Model` to a checked `LogDensity`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ububu_dist.density.interface import LogDensity
from ububu_dist.density.limits import check_options
from ububu_dist.density.mixture import Warp
from ububu_dist.density.model import Model
from ububu_dist.density.native import NativeDensity, is_native
from ububu_dist.job.options import Estimator


def checked_density(
    model: Model,
    start: Mapping[str, Any],
    estimator: Estimator,
    say: Callable[[str], None] = lambda _: None,
    in_blocks: bool | None = None,
) -> LogDensity:
    """Flatten a model, and find a point to start from. JAX is imported only if the model is written in it.

    Args:
        model: The user's model.
        start: Starting values by name, on the constrained scale.
        estimator: The options that the model must be able to serve.
        say: Told why a model with many rows cannot be subsampled, if it cannot.
        in_blocks: Whether to split the model into rows, if a stored run has settled that.

    Raises:
        InputError: The model or an option cannot be used.
        NumericalError: No point was found where the density and its gradient are finite.
    """
    if is_native(model) and estimator.gradients != "svrg":
        density: LogDensity = NativeDensity(model, start)
    else:
        from ububu_dist.density.rows.choice import chosen_target

        density = chosen_target(model, start, estimator, say, in_blocks)
    check_options(density, estimator)
    return density


def as_fitted(density: LogDensity, arrays: Mapping[str, np.ndarray]) -> LogDensity:
    """The surrogate or the warped density that a set-up stored among `arrays`, or else `density` itself."""
    if warp := Warp.among(arrays):
        from ububu_dist.density.warped import Warped

        return Warped(density, warp)
    if not density.in_blocks:
        return density
    from ububu_dist.density.rows.surrogate import Surrogate

    return Surrogate.among(density, arrays)
