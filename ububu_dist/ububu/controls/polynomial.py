"""Stein control variates from all polynomials in z up to some degree, for a small model.

For a unit vector a and any polynomial p, p(a·z) a·g - p'(a·z) has mean 0, where g = ∇U. With enough
directions a, these fields span the gradients of all polynomials, and need only matrix products.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.hermite_e import herme2poly
from scipy.special import factorial


class PolynomialControls(NamedTuple):
    directions: Any  # [coordinates, terms]
    powers: Any  # [degree, terms]: the coefficients of each term's p, constant first
    coefficients: Any  # [terms, 2 · outputs]: for y, then for y²
    # [outputs]: ‖J‖² where they replace an output's own control variates, and 0 where they add to them
    replaced: Any

    @classmethod
    def spanning(cls, dimension: int, degree: int) -> "PolynomialControls":
        """A basis up to `degree`, with lower degrees first. Its coefficients are still to be fitted."""
        picks = [
            pick
            for order in range(1, degree + 1)
            for pick in itertools.combinations_with_replacement(range(dimension), order)
        ]
        counts = np.array([np.bincount(pick, minlength=dimension) for pick in picks], float).T
        # Hermite polynomials, so that each term has a variance of 1 under a standard Gaussian.
        hermite = np.zeros((degree, degree))
        for order in range(degree):
            hermite[: order + 1, order] = herme2poly(np.eye(order + 1)[order]) / factorial(order + 1) ** 0.5
        powers = hermite[:, [len(pick) - 1 for pick in picks]]
        return cls(counts / np.linalg.norm(counts, axis=0), powers, None, None)

    def terms(self, z: Any, gradient: Any) -> Any:
        """The basis functions at z. Takes JAX vectors, or rows in NumPy."""
        t, value, change = z @ self.directions, self.powers[-1], 0.0
        for power in self.powers[-2::-1]:
            value, change = value * t + power, change * t + value
        return value * (gradient @ self.directions) - change

    def improve(self, z: Array, gradient: Array, first: Array, second: Array) -> tuple[Array, Array]:
        """Returns improved versions of every output's two control variates, with the same means."""
        to_first, to_second = jnp.split(self.terms(z, gradient) @ self.coefficients, 2)
        kept = self.replaced == 0
        return jnp.where(kept, first, 0) + to_first, jnp.where(kept, second, self.replaced) + to_second
