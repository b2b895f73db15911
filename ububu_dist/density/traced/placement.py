"""The device and the precision of a model's arrays."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import jax
import numpy as np

from ububu_dist.base.devices import current_device
from ububu_dist.errors import InputError, install_remedy


@contextmanager
def on_host() -> Iterator[None]:
    """Compute in float64, in this thread only: on the CPU, unless a worker is doing the set-up on its GPU."""
    with jax.enable_x64(True), jax.default_device(jax.devices()[0] if current_device().is_gpu else _cpu()):
        yield


def _cpu() -> Any:
    """The CPU; or the default device, if JAX has been restricted to a GPU, as by `numpyro.set_platform`."""
    unavailable = (RuntimeError, AssertionError)  # the second, where the platform's plugin is missing
    with suppress(*unavailable):
        return jax.devices("cpu")[0]
    try:
        return jax.devices()[0]
    except unavailable as error:
        raise InputError(
            f"JAX cannot start the platform {jax.config.values['jax_platforms']!r} that it was told to use. "
            f"Unset JAX_PLATFORMS and drop any numpyro.set_platform or, for a GPU: {install_remedy('cuda')}"
        ) from error


def to_device(tree: Any, dtype: Any) -> Any:
    """Copy arrays to the default device, the floating-point ones as `dtype`."""
    return jax.tree.map(
        lambda leaf: jax.device_put(np.asarray(leaf, dtype if np.asarray(leaf).dtype.kind == "f" else None)),
        tree,
    )
