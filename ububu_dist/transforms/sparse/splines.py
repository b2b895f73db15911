"""The map from standard normals to a field's scales, and the spline basis in those scales."""

from itertools import combinations
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

_CROSSED = 7.0  # sds, at about which a product of two scales levels off. Within 4 sds it is almost exact.


class Splines(NamedTuple):
    """The scales are origin + frame·a, where a is `stretched` z. The methods take one JAX or NumPy vector."""

    origin: Any
    frame: Any
    stretch: Any  # [3, scales]: the weights of `stretching`, for the slope, the left tail and the right tail
    ends: Any  # [2, scales]: the range of the design, beyond which each spline is linear
    axis: Any  # of each inner knot
    knots: Any
    crossed: (
        Any  # [2, products]: a scale, and the place in `basis` of a function of another that it multiplies
    )

    def stretched(self, z: Any, numpy: Any = jnp) -> tuple[Any, Any]:
        """a, and log |det ∂a/∂z|."""
        terms, slopes = stretching(z, numpy)
        return (self.stretch * terms).sum(axis=0), numpy.log((self.stretch * slopes).sum(axis=0)).sum()

    def basis_axes(self) -> np.ndarray:
        """The axis that each entry of `basis` is a function of."""
        return np.append(np.tile(np.arange(len(self.origin)), 3), self.axis)

    def basis(self, a: Any, numpy: Any = jnp) -> Any:
        """A cubic spline basis along each axis. Every entry is 0 at a = 0."""
        inside = numpy.clip(a, *self.ends)
        beyond, outwards = a - inside, numpy.sign(self.knots + 1e-9)
        past = numpy.maximum(outwards * (inside[self.axis] - self.knots), 0)
        powers = a, inside * (inside + 2 * beyond), inside**2 * (inside + 3 * beyond)
        return numpy.concatenate([*powers, past**2 * (past + 3 * outwards * beyond[self.axis])])

    def features(self, a: Any, numpy: Any = jnp) -> Any:
        """1, the `basis`, the product of each pair of scales, and the `crossed` products."""
        basis, near = self.basis(a, numpy), a * (1 + (a / _CROSSED) ** 8) ** (-1 / 8)
        first, second = np.reshape(list(combinations(range(len(a)), 2)), (-1, 2)).astype(int).T
        crossed = near[self.crossed[0]] * basis[self.crossed[1]]
        return numpy.concatenate([numpy.ones(1, a.dtype), basis, near[first] * near[second], crossed])


def stretching(z: Any, numpy: Any = jnp) -> tuple[Any, Any]:
    """Three increasing functions, and their slopes. Two grow as z², to give a scale an exponential tail."""
    left, right = numpy.logaddexp(0, -z), numpy.logaddexp(0, z)
    terms = [z, float(np.log(2)) ** 2 - left**2, right**2 - float(np.log(2)) ** 2]
    return numpy.stack(terms), numpy.stack(
        [1 + 0 * z, 2 * left * numpy.exp(-right), 2 * right * numpy.exp(-left)]
    )
