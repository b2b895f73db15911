"""A whitening for a block-tridiagonal Hessian H, such as that of a multivariate random walk."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class BlockTridiagonal(NamedTuple):
    """A = L⁻ᵀ, where H = L Lᵀ. Applying it is a scan of small dense products; no d × d matrix exists.

    Vectors are flattened from [series, time], while the blocks run along time. Neighbouring blocks
    are joined by a diagonal matrix: each series depends only on its own previous value.
    """

    inverse_factors: Any  # [time, series, series]: the inverses of L's diagonal blocks
    links: Any  # [time, series]: H between each time and the next, zero after the last

    @classmethod
    def factorise(cls, blocks: np.ndarray, links: np.ndarray) -> "BlockTridiagonal":
        """Takes H's diagonal blocks, [time, series, series], and the links, [time - 1, series].

        Raises `LinAlgError` unless H is positive definite.
        """
        links = np.concatenate([links, np.zeros((1, blocks.shape[1]))])
        inverses = np.empty_like(blocks)
        explained = np.zeros_like(blocks[0])
        for time, block in enumerate(blocks):
            inverses[time] = np.tril(np.linalg.inv(np.linalg.cholesky(block - explained)))
            carried = inverses[time] * links[time]
            explained = carried.T @ carried
        return cls(inverses, links)

    def apply(self, z: Any) -> Array:
        def back(later: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse, link, part = block
            x = (part - (link * later) @ inverse.T) @ inverse
            return x, x

        parts = jnp.reshape(z, self.links.shape)
        _, x = lax.scan(
            back, jnp.zeros_like(parts[0]), (self.inverse_factors, self.links, parts), reverse=True
        )
        return x.T.ravel()

    def transpose(self, gradient: Any) -> Array:
        def forward(carried: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse, link, part = block
            z = (part - carried) @ inverse.T
            return link * (z @ inverse), z

        parts = jnp.reshape(gradient, self.links.shape[::-1]).T
        _, z = lax.scan(forward, jnp.zeros_like(parts[0]), (self.inverse_factors, self.links, parts))
        return z.ravel()

    def variances(self) -> np.ndarray:
        """By the backward recursion for the diagonal blocks of H⁻¹."""
        variances = np.empty(self.links.shape)
        covariance = np.zeros(self.inverse_factors.shape[1:])
        for time in reversed(range(len(variances))):
            own = self.inverse_factors[time].T @ self.inverse_factors[time]
            gain = own * self.links[time]
            covariance = own + gain @ covariance @ gain.T
            variances[time] = covariance.diagonal()
        return variances.T.ravel()

    def log_determinant(self) -> float:
        return np.log(self.inverse_factors.diagonal(axis1=1, axis2=2)).sum()
