"""A transform that shortens long tails, one coordinate at a time.

A chain takes a time of about x² to diffuse out to x, so no burn-in reaches far into a tail that falls as a
power of x. If x grows as exp(w), the same tail is exponential in w, and chains cross it at a steady speed.
"""

from typing import Any, NamedTuple

import numpy as np

from ububu_dist.transforms.interface import Traits, named_arrays, read_record


class Tails(NamedTuple):
    """With u = (w - centre)/scale, x follows u + right·eᵘ - left·e⁻ᵘ. At the centre x = w, with slope 1."""

    centre: Any
    scale: Any
    left: Any  # the weight of each left tail, where 0 leaves it unchanged. All fields are [dimension].
    right: Any

    @property
    def traits(self) -> Traits:
        return Traits(shortens_tails=True)

    @property
    def log_volume(self) -> float:
        return 0.0

    def forward(self, w: Any, priors: Any = None) -> tuple[Any, Any]:
        x, slope, _ = self.with_slopes(w)
        return x, w.__array_namespace__().log(slope).sum(axis=-1)

    def changed(self) -> tuple[np.ndarray, "Tails"]:
        places = np.flatnonzero(self.left + self.right)
        return places, Tails._make(field[places] for field in self)

    def with_slopes(self, w: Any) -> tuple[Any, Any, Any]:
        u, expm1 = (w - self.centre) / self.scale, w.__array_namespace__().expm1
        left, right = (
            weight * expm1(way * u * (weight > 0)) for way, weight in ((-1, self.left), (1, self.right))
        )
        total = 1 + self.left + self.right
        x = w + self.scale * (right - left - (total - 1) * u) / total
        return x, 1 + (left + right) / total, (right + self.right - left - self.left) / (total * self.scale)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return named_arrays(self, "tails_")

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Tails":
        return read_record(cls, arrays, "tails_")
