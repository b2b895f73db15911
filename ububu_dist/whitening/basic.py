"""The interface of a whitening, and the two that need no structure."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np


@runtime_checkable
class Whitening(Protocol):
    """Write one as a NamedTuple of arrays. The first two methods take a flat vector, and JAX traces them."""

    def apply(self, z: Any) -> Any:
        """A z."""

    def transpose(self, gradient: Any) -> Any:
        """Aᵀ gradient."""

    def variances(self) -> Any:
        """The diagonal of A Aᵀ. It must be exact, or the control variates are biased."""


class Diagonal(NamedTuple):
    """With all scales 1, no whitening."""

    scale: Any

    def apply(self, z: Any) -> Any:
        return self.scale * z

    def transpose(self, gradient: Any) -> Any:
        return self.scale * gradient

    def variances(self) -> Any:
        return np.asarray(self.scale, np.float64) ** 2


class Dense(NamedTuple):
    matrix: Any

    def apply(self, z: Any) -> Any:
        return z @ self.matrix.T

    def transpose(self, gradient: Any) -> Any:
        return gradient @ self.matrix

    def variances(self) -> Any:
        return np.einsum("ij,ij->i", self.matrix, self.matrix, dtype=np.float64)
