"""Compares the gradient in a compiled ladder with the host's, before the ladder moves any chain.

XLA may compute one value in several fused kernels, and round it differently in each. If a model branches on
such a value, as a Gaussian process does on a squared distance near zero, its gradient can be wrong in one
compiled program and right in another. A ladder that fails is compiled again without fusion, and if it fails
again the run is refused. The minibatch gradient of svrg is not compared.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ububu_dist.base.compiling import Effort
from ububu_dist.base.memo import once
from ububu_dist.density.traced.placement import on_host, to_device
from ububu_dist.density.traced.target import Target
from ububu_dist.errors import NumericalError
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.linear.on_host import OnHost

_POINTS, _SECONDS = (2, 64), 0.1  # a costly model gets fewer points. One real fault showed at 1 point in 16.
_TOLERANCE = 1e-3  # of the gradient's usual size
_ROUNDINGS = 10.0  # times the host's own error in the ladder's precision
_NUDGE = 1 + 1e-14  # a factor on the position, which changes only how the gradient is rounded

Gradients = Callable[[np.ndarray], np.ndarray]  # of U in z, a row for each point


class Reference:
    """The host's gradients, at points where the chains will be."""

    def __init__(self, target: Target, model: Target, geometry: Geometry) -> None:
        """`target` is the geometry's view of the `model`."""
        self._target, self._geometry, self._whitening = target, geometry, OnHost(geometry.whitening)
        self._count = int(np.clip(_SECONDS / model.counted_call_seconds(), *_POINTS))

    @once
    def _points(self) -> np.ndarray:
        starts, (_, most) = self._geometry.starts, self._geometry.curvatures
        if starts is not None:
            return starts[: self._count]
        return np.random.default_rng(0).standard_normal((self._count, self._target.dimension)) / np.sqrt(most)

    @once
    def _usual(self) -> np.ndarray:
        """The host's gradients. They are not counted, or the total would depend on the number of workers."""
        spent = self._target.usage.gradients
        found = self._in_z(self._target.evaluate_many)
        self._target.usage.gradients = spent
        self._target.release()
        return found

    def _unfused(self, dtype: str, stretch: float = 1.0) -> np.ndarray:
        gradient = Effort.UNFUSED.jit(self._target.potential_and_gradient)
        with on_host(), jax.enable_x64(dtype == "float64"):
            arrays = to_device(self._target.arrays, dtype)
            return self._in_z(
                lambda rows: zip(*(gradient((stretch * w).astype(dtype), arrays) for w in rows), strict=True)
            )

    def _in_z(self, evaluate: Callable[[np.ndarray], Any]) -> np.ndarray:
        """The gradients in z at the points, from `evaluate`, which works in w. NaN outside the support."""
        values, gradients = map(
            np.array, evaluate(self._geometry.centre + self._whitening.apply(self._points()))
        )
        with np.errstate(all="ignore"):
            return self._whitening.transpose(gradients.astype(np.float64) + 0 * values[:, None])

    def confirms(self, compiled: Gradients) -> bool:
        return self._error(compiled(self._points()), self._usual()) <= _TOLERANCE

    def require(self, compiled: Gradients, dtype: str) -> None:
        """Raise unless an unfused ladder matches, to rounding, the host's gradient, also without fusion."""
        exact = self._unfused("float64")
        rounding = self._error(self._unfused(dtype, _NUDGE), exact)
        if (error := self._error(compiled(self._points()), exact)) > _TOLERANCE + _ROUNDINGS * rounding:
            raise NumericalError(
                f"The gradient that the chains would follow differs from the host's by {error:.2g} of its "
                "size, however it is compiled. Check that the model gives the same value at every call, and "
                "is not singular to rounding; then check the workers with `ububu doctor`."
            )

    def _error(self, found: np.ndarray, expected: np.ndarray) -> float:
        """The largest relative error, over the points inside the support."""
        inside = np.isfinite(expected).all(axis=1)
        usual = np.sqrt(self._geometry.curvatures[1]) + np.abs(expected[inside]).max(axis=1)
        errors = np.abs(found[inside] - expected[inside]).max(axis=1) / usual
        return float(np.nan_to_num(errors, nan=np.inf).max(initial=0))
