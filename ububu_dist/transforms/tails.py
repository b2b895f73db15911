"""A transport that only draws in long tails, one coordinate at a time.

Chains take a time x² to diffuse out to x, so no burn-in reaches far into a tail that falls as a power of x.
Where x grows as exp(w), that tail is an exponential one in w, which they cross at a steady speed.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

_PREFIX = "tails_"


class Tails(NamedTuple):
    """With u = (w - centre)/scale, x follows u + right·eᵘ - left·e⁻ᵘ. At the centre x = w, with slope 1."""

    centre: Any
    scale: Any
    left: Any  # 0 leaves that side as it is
    right: Any

    def forward(self, w: Any, _priors: Any = None, numpy: Any = jnp) -> tuple[Any, Any]:
        """x, and the log determinant up to a constant."""
        u = (w - self.centre) / self.scale
        left, right = (
            weight * numpy.expm1(way * u * (weight > 0)) for way, weight in ((-1, self.left), (1, self.right))
        )
        slope = 1 + self.left + self.right
        x = w + self.scale * (right - left - (slope - 1) * u) / slope
        return x, numpy.log1p((left + right) / slope).sum(axis=-1)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {_PREFIX + name: array for name, array in self._asdict().items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Tails | None":
        return (
            cls(*(arrays[_PREFIX + name] for name in cls._fields)) if f"{_PREFIX}centre" in arrays else None
        )
