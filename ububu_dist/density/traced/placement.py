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
    with jax.enable_x64(True), jax.default_device(jax.devices()[0] if current_device().is_gpu else cpu()):
        yield


def default_device() -> Any:
    """The device on which JAX now puts new arrays."""
    return jax.device_put(0).device


def cpu() -> Any:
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


class Unconverted(np.ndarray):
    """An array of data that keeps its dtype on a device, and is copied there only once."""

    @classmethod
    def of(cls, array: Any) -> "Unconverted":
        return array if isinstance(array, cls) else np.asarray(array).view(cls)

    def placed(self) -> jax.Array:
        """The copy on the default device."""
        copies, device = vars(self).setdefault("copies", {}), default_device()
        if device not in copies:
            with jax.ensure_compile_time_eval():
                copies[device] = jax.device_put(np.asarray(self))
        return copies[device]


def kinds_of(tree: Any, dtype: Any) -> Any:
    """The shapes and dtypes that `to_device` would give. Tracing needs no more, and this copies nothing."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), _dtype_of(leaf, dtype)), tree)


def to_device(tree: Any, dtype: Any) -> Any:
    """Copy arrays to the default device, the floating-point ones as `dtype` unless they are `Unconverted`."""

    def placed(leaf: Any) -> jax.Array:
        if isinstance(leaf, Unconverted):
            return leaf.placed()
        return jax.device_put(np.asarray(leaf, _dtype_of(leaf, dtype)))

    return jax.tree.map(placed, tree)


def _dtype_of(leaf: Any, dtype: Any) -> Any:
    own = np.asarray(leaf).dtype
    return dtype if own.kind == "f" and not isinstance(leaf, Unconverted) else own
