"""`Whitening`, the interface of a linear map, and the four kinds that suit any model."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

_FREE_ROWS = 64  # of a dense matrix. They cost no more than the overhead of a second matrix product.


@runtime_checkable
class Whitening(Protocol):
    """An invertible linear map A, with A Aᵀ close to the posterior covariance, as a NamedTuple of arrays.

    JAX must be able to trace `apply` and `transpose`. The set-up raises `InputError` if a model's own three
    methods disagree. An optional method `log_determinant()` returns log |det A|, for the evidence.
    """

    def apply(self, z: Any) -> Any:
        """Takes z, [dimension], and returns A z, [dimension]."""

    def transpose(self, gradient: Any) -> Any:
        """Takes a gradient in x, [dimension], and returns Aᵀ gradient, the gradient in z, [dimension]."""

    def variances(self) -> Any:
        """Returns the diagonal of A Aᵀ, [dimension]. It must be exact, or the control variates are biased."""


class Diagonal(NamedTuple):
    """A = diag(scale)."""

    scale: Any

    def apply(self, z: Any) -> Any:
        return self.scale * z

    def transpose(self, gradient: Any) -> Any:
        return self.scale * gradient

    def variances(self) -> Any:
        return np.asarray(self.scale, np.float64) ** 2

    def log_determinant(self) -> float:
        return np.log(self.scale).sum()


class Dense(NamedTuple):
    matrix: Any

    def apply(self, z: Any) -> Any:
        return z @ self.matrix.T

    def transpose(self, gradient: Any) -> Any:
        return gradient @ self.matrix

    def variances(self) -> Any:
        return np.einsum("ij,ij->i", self.matrix, self.matrix, dtype=np.float64)

    def log_determinant(self) -> float:
        return np.linalg.slogdet(self.matrix)[1]


class LowRank(NamedTuple):
    """A = diag(scale) (I + basis diag(stretch - 1) basisᵀ), where the basis has orthonormal columns."""

    scale: Any
    basis: Any
    stretch: Any

    def apply(self, z: Any) -> Any:
        return self.scale * self._stretched(z)

    def transpose(self, gradient: Any) -> Any:
        return self._stretched(self.scale * gradient)

    def variances(self) -> Any:
        return self.scale**2 * (1 + self.basis**2 @ (self.stretch**2 - 1))

    def log_determinant(self) -> float:
        return np.log(self.scale).sum() + np.log(self.stretch).sum()

    @property
    def dual(self) -> "LowRank":
        """The inverse of Aᵀ."""
        return LowRank(1 / self.scale, self.basis, 1 / self.stretch)

    def compact(self) -> Whitening:
        """The same map, in the form that takes the least work to apply."""
        dimension, rank = self.basis.shape
        if not rank:
            return Diagonal(self.scale)
        return Dense(self.transpose(np.eye(dimension))) if dimension <= 2 * rank + _FREE_ROWS else self

    def _stretched(self, vector: Any) -> Any:
        return vector + (vector @ self.basis * (self.stretch - 1)) @ self.basis.T


class Corner(NamedTuple):
    """Dense in the first coordinates and diagonal in the rest, so that its cost is linear in the rest."""

    matrix: Any
    scale: Any

    def apply(self, z: Any) -> Any:
        size = len(self.matrix)
        return _joined(z[..., :size] @ self.matrix.T, self.scale * z[..., size:])

    def transpose(self, gradient: Any) -> Any:
        size = len(self.matrix)
        return _joined(gradient[..., :size] @ self.matrix, self.scale * gradient[..., size:])

    def variances(self) -> Any:
        return np.concatenate([Dense(self.matrix).variances(), Diagonal(self.scale).variances()])

    def log_determinant(self) -> float:
        return Dense(self.matrix).log_determinant() + Diagonal(self.scale).log_determinant()


def _joined(first: Any, second: Any) -> Any:
    return first.__array_namespace__().concatenate([first, second], axis=-1)


BUILT_IN = (Diagonal, Dense, LowRank, Corner)  # these also take NumPy arrays of shape [..., dimension]
