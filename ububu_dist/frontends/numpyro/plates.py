"""Makes a NumPyro model that subsamples read all its rows."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ububu_dist.errors import InputError


def with_whole_plates(model: Callable[..., Any]) -> Callable[..., Any]:
    """The same model, with every plate's `subsample_size` ignored."""

    @wraps(model, updated=())
    def whole(*args: Any, **kwargs: Any) -> Any:
        from numpyro import handlers

        widened: list[str] = []

        def every_row(site: dict[str, Any]) -> Any:
            if widened and site.get("is_observed"):
                np.broadcast_shapes(site["fn"].shape(), np.shape(site["value"]))  # raises for a minibatch
            if site["type"] != "plate" or site["args"][1] in (None, size := site["args"][0]):
                return None
            site["args"] = size, None
            widened.append(f'"{site["name"]}" has all its {size:,} rows')
            with jax.ensure_compile_time_eval():  # so that the indices can also select from a NumPy array
                return jnp.arange(size)

        try:
            with handlers.substitute(substitute_fn=every_row):
                return model(*args, **kwargs)
        except (TypeError, ValueError) as error:
            if isinstance(error, InputError | jax.errors.JAXTypeError) or not widened:
                raise
            raise InputError(
                f"The model fails when the plate {widened[-1]}: {str(error).strip().splitlines()[0]:.200} "
                "Pass all the rows, and select from them with the plate's indices or numpyro.subsample."
            ) from error

    return whole
