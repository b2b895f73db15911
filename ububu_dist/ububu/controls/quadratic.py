"""Stein control variates for the few outputs that are close to a sum of squares, as a norm is.

With o = A z, such an output is about f = a·o + w·(o² - v) above its mean, where v is the diagonal of A Aᵀ.
The fields are Aᵀ(a + w o), and f times that. For a Gaussian they cancel f and f² at every level, and so also
the step's bias, which adds up over the coordinates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array


class QuadraticControls(NamedTuple):
    outputs: Any  # [bowls]: each one's place among the derived outputs
    slopes: Any  # [bowls, coordinates]: a
    weights: Any  # likewise, w
    variances: Any  # [coordinates]: v
    squares: Any  # [bowls]: the second control variate's mean. About Var f, so that float32 loses nothing.

    def fitted(self, offset: Any) -> Any:
        """f, for a JAX vector or rows in NumPy."""
        return offset @ self.slopes.T + (offset**2 - self.variances) @ self.weights.T

    def improve(
        self, offset: Array, pull: Array, transpose: Callable[[Array], Array], first: Array, second: Array
    ) -> tuple[Array, Array]:
        """The derived outputs' control variates with these in place. `pull` is A g."""
        own = self.slopes @ pull + self.weights @ (offset * pull - self.variances)
        field, slope = (jax.vmap(transpose)(self.slopes + times * self.weights * offset) for times in (1, 2))
        square = self.fitted(offset) * own - (field * slope).sum(axis=1) + self.squares
        return first.at[self.outputs].set(own), second.at[self.outputs].set(square)
