"""Stein control variates for the few outputs that are close to a sum of squares, such as a norm.

With o = A z, such an output minus its mean is about f = a·o + w·(o² - v), where v is the diagonal of A Aᵀ.
The fields are φ = Aᵀ(a + w o) and f φ. For a Gaussian they cancel f and f² at every level. So they also
cancel the step-size bias, which adds up over the coordinates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array


class QuadraticControls(NamedTuple):
    outputs: Any  # [fitted]: the index of each fitted output among the derived outputs
    slopes: Any  # [fitted, coordinates]: a
    weights: Any  # [fitted, coordinates]: w
    variances: Any  # [coordinates]: v
    squares: Any  # [fitted]: the second control variate's mean. About Var f, so float32 loses no digits.

    def fitted(self, offset: Any) -> Any:
        """f, for a JAX vector or rows in NumPy."""
        return offset @ self.slopes.T + (offset**2 - self.variances) @ self.weights.T

    def improve(
        self, offset: Array, pull: Array, transpose: Callable[[Array], Array], first: Array, second: Array
    ) -> tuple[Array, Array]:
        """Replace the fitted outputs' entries of `first` and `second`. `pull` is A g."""
        own = self.slopes @ pull + self.weights @ (offset * pull - self.variances)
        field, slope = (jax.vmap(transpose)(self.slopes + times * self.weights * offset) for times in (1, 2))
        square = self.fitted(offset) * own - (field * slope).sum(axis=1) + self.squares
        return first.at[self.outputs].set(own), second.at[self.outputs].set(square)
