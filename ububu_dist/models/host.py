"""A target evaluated on this process's CPU in float64, from NumPy to NumPy, for the set-up."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from ububu_dist.errors import ModelCodeError
from ububu_dist.models.operations import Operations, count_operations
from ububu_dist.models.user_code import blaming_user

if TYPE_CHECKING:
    from ububu_dist.models.target import Target


@contextmanager
def on_host() -> Iterator[None]:
    """Compute in float64 on the CPU, in this thread only."""
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        yield


def to_device(tree: Any, dtype: Any) -> Any:
    """Copy arrays to the default device, the floating-point ones as `dtype`."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(np.asarray(leaf, dtype if np.asarray(leaf).dtype.kind == "f" else None)),
        tree,
    )


class HostTarget:
    def __init__(self, target: "Target") -> None:
        self.target = target
        self.gradient_evaluations = 0
        self._evaluate = jax.jit(lambda x, arrays: (target.potential(x, arrays), target.gradient(x, arrays)))
        self._derived = jax.jit(target.derived)
        self._priors = jax.jit(target.priors)
        self._curvature = jax.jit(jax.vmap(self._hessian_product, (None, 0, None)))

    @cached_property
    def arrays(self) -> Any:
        with on_host():
            return to_device(self.target.arrays, np.float64)

    @cached_property
    def gradient_cost(self) -> Operations:
        return count_operations(self.target.gradient, self.target.start, self.target.arrays)

    def release(self) -> None:
        """Drop this process's second copy of the data."""
        vars(self).pop("arrays", None)

    def shapes(self, function: Callable[..., Any]) -> Any:
        with on_host():
            return jax.eval_shape(function, self.target.start, self.arrays)

    def call(self, function: Callable[..., Any], x: np.ndarray) -> Any:
        with on_host(), blaming_user("The model"):
            return jax.tree.map(np.asarray, function(x, self.arrays))

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """U and its gradient."""
        self.gradient_evaluations += 1
        value, gradient = self.call(self._evaluate, x)
        return float(value), gradient

    def derived(self, x: np.ndarray) -> np.ndarray:
        return self.call(self._derived, x) if self.target.derived_outputs else x[:0]

    def priors(self, x: np.ndarray) -> np.ndarray:
        """The locations, then the scales."""
        return np.array(self.call(self._priors, x))

    def curvature(self, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The Hessian of U at x, times each row of `directions`."""
        self.gradient_evaluations += 2 * len(directions)
        return self.call(lambda at, arrays: self._curvature(at, directions, arrays), x)

    def _hessian_product(self, x: jax.Array, direction: jax.Array, arrays: Any) -> jax.Array:
        def gradient(at: jax.Array) -> jax.Array:
            return self.target.gradient(at, arrays)

        try:
            return jax.jvp(gradient, (x,), (direction,))[1]
        except (ModelCodeError, TypeError, ValueError, NotImplementedError):
            # A gradient from a callback or a custom rule has no derivative of its own.
            step = (
                1e-6
                * (1 + jnp.abs(x) @ jnp.abs(direction) / jnp.abs(direction).sum())
                / jnp.abs(direction).max()
            )
            return (gradient(x + step * direction) - gradient(x - step * direction)) / (2 * step)
