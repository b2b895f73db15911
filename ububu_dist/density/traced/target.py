"""`Target`: a model as JAX functions, which has passed its checks and has a start."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.density.interface import LogDensity
from ububu_dist.density.model import Model
from ububu_dist.density.native import NativeDensity
from ububu_dist.density.starts import find_start
from ububu_dist.density.traced.flat import Arrays
from ububu_dist.density.traced.gradient_check import check_gradient, near_start
from ububu_dist.density.traced.host import HostModel
from ububu_dist.density.traced.indices import check_indices
from ububu_dist.density.traced.widening import has_float32, widened


class Target(HostModel):
    """A checked model. Compiled programs call its JAX functions, and the set-up uses it as a `LogDensity`."""

    def __init__(self, model: Model | HostModel, start: Mapping[str, Any] | None = None) -> None:
        """Check the model and find a start. `start` has starting values by name."""
        vars(self).update(vars(model if isinstance(model, HostModel) else HostModel(model)))
        self._check(start)

    def _adopt(self, other: HostModel) -> None:
        """Take on another view's model, data and start, and none of its compiled programs."""
        vars(self).update(vars(other), guarded={}, compiled={}, programs={}, counts=dict(other.counts))

    def _check(self, start: Mapping[str, Any] | None) -> None:
        self.start = find_start(self, start or {})
        points, scale = near_start(self)
        check_indices(self, points)
        check_gradient(self, points, scale)

    def gradient_doubts(self, x: np.ndarray, scale: np.ndarray) -> list[Notice]:
        return check_gradient(self, x, scale)

    def in_float64(self) -> "Target":
        return _Widened(self) if has_float32(self.trace(self.potential)) else self


class _Widened(Target):
    as_given = False

    def __init__(self, original: Target) -> None:
        self._adopt(original)

    def potential(self, x: Any, arrays: Arrays) -> Any:
        return widened(super().potential, x, arrays).astype(x.dtype)

    def potential_and_gradient(self, x: Any, arrays: Arrays) -> tuple[Any, Any]:
        return self.potential(x, arrays), self.gradient(x, arrays)


class NativeTarget(NativeDensity, Target):
    """A native model with JAX functions too. At NumPy points it still calls its routines directly."""

    def __init__(self, density: NativeDensity, like: HostModel | None = None) -> None:
        HostModel.__init__(self, density.model, like)
        self.start, self.usage = density.start, density.usage
        self.callbacks = like.callbacks if like else density.callbacks

    evaluate, evaluate_many = LogDensity.evaluate, NativeDensity.evaluate_rows
    __getstate__ = Target.__getstate__


def to_jax(density: LogDensity) -> Target:
    """Returns the same model as JAX functions. For a native model they are built on the first call."""
    if isinstance(density, Target):
        return density
    assert isinstance(density, NativeDensity)
    density.traced = density.traced or NativeTarget(density)
    return density.traced
