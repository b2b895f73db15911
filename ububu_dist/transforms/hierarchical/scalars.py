"""The transport's first layer: the few coordinates, such as scales, that everything else depends on."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ububu_dist.transforms.hierarchical.roles import MOST_DRIVERS
from ububu_dist.transforms.hierarchical.skew import skew, unskew

_CURVES = 3  # nonlinear features of each driver, besides its value after `Bend`
_LOG_POWER = 1.1  # a tail grows as a power between 1/3 and 3, before it is skewed


class Bend(NamedTuple):
    """An increasing function of each scalar, whose two tails each grow as a fitted power.

    A log scale has an exponential left tail, which needs the power 2. With all fields 0 this is the identity.
    """

    middle: Any
    inner_tilt: Any
    log_reach: Any  # the greater this is, the nearer to the middle the tails begin
    outer_tilt: Any
    log_power: Any
    log_scale: Any

    def apply(self, w: Array) -> tuple[Array, Array]:
        """The result and its slope."""
        reach, power = self._shape()
        inner, inner_slope = skew(w - self.middle, self.inner_tilt)
        outer, outer_slope = skew(2 * jnp.arcsinh(reach * inner), self.outer_tilt)
        growth, scale = jnp.exp(power * outer / 2), jnp.exp(self.log_scale)
        slope = inner_slope * outer_slope * (growth + 1 / growth) / 2 / jnp.sqrt(1 + (reach * inner) ** 2)
        return scale * ((growth - 1 / growth) / (2 * power * reach) + self.middle), scale * slope

    def invert(self, bent: Array) -> Array:
        reach, power = self._shape()
        outer = 2 * jnp.arcsinh((bent * jnp.exp(-self.log_scale) - self.middle) * power * reach) / power
        return unskew(jnp.sinh(unskew(outer, self.outer_tilt) / 2) / reach, self.inner_tilt) + self.middle

    def _shape(self) -> tuple[Array, Array]:
        return jnp.exp(self.log_reach) / 2, jnp.exp(_LOG_POWER * jnp.tanh(self.log_power))


class Scalars(NamedTuple):
    """θ = origin + frame·t. Each t is `Bend` of w, shifted and scaled by the drivers that come before it.

    The drivers are the first few scalars. So a population mean can widen as its population's scale grows.
    """

    origin: Any  # [scalars]
    frame: Any  # [scalars, scalars], lower triangular
    bend: Bend
    shift: Any  # [scalars]
    lean: Any  # [features of the drivers, scalars]: the weights of the shift
    log_spread: Any  # the same shape: the weights of the log scale

    @classmethod
    def affine(cls, origin: np.ndarray, frame: np.ndarray) -> "Scalars":
        size = len(origin)
        weights = np.zeros(((1 + _CURVES) * min(size, MOST_DRIVERS), size))
        return cls(
            origin, frame, Bend(*np.zeros((len(Bend._fields), size))), np.zeros(size), weights, weights
        )

    @property
    def drivers(self) -> int:
        return min(len(self.origin), MOST_DRIVERS)

    def forward(self, w: Array) -> tuple[Array, Array, Array]:
        """θ, the log determinant up to a constant, and the features that groups depend on: 1, t, curves."""
        bent, slope = self.bend.apply(w)
        shift, log_spread = self._given(w, bent)
        t = shift + jnp.exp(log_spread) * bent
        features = jnp.concatenate([jnp.ones(1, w.dtype), t, self._curves(w)])
        return self.origin + self.frame @ t, jnp.sum(jnp.log(slope) + log_spread), features

    def inverse(self, theta: Array) -> Array:
        t = (theta - self.origin) @ jnp.linalg.inv(self.frame).T

        def settle_one_more(known: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            shift, log_spread = self._given(*known)
            # Each pass solves one more driver. Unsolved entries are arbitrary, and need only stay finite.
            bent = (t - shift) * jnp.exp(-jnp.clip(log_spread, -100, 100))
            return (self.bend.invert(bent), bent), None

        return lax.scan(settle_one_more, (t, t), length=self.drivers + 1)[0][0]

    def _curves(self, w: Array) -> Array:
        own = w[: self.drivers]
        root = jnp.sqrt(1 + own**2)
        return jnp.concatenate([own, root - 1, own / root])

    def _given(self, w: Array, bent: Array) -> tuple[Array, Array]:
        features = jnp.concatenate([bent[: self.drivers], self._curves(w)])
        earlier = np.tile(np.arange(self.drivers), 1 + _CURVES)[:, None] < np.arange(len(self.origin))
        return self.shift + features @ (self.lean * earlier), features @ (self.log_spread * earlier)


def feature_count(scalars: int) -> int:
    return 1 + scalars + _CURVES * min(scalars, MOST_DRIVERS)
