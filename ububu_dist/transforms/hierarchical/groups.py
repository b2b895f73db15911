"""The transport's later layers: many like coordinates, each centred as far as its data warrant."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ububu_dist.transforms.hierarchical.skew import skew, unskew

Prior = tuple[Array, Array]  # each coordinate's location and scale


class Conditional(NamedTuple):
    """A layer's law given all earlier ones: u = location + sd·v, where v has the precision I - soft·softᵀ."""

    location: Array
    sd: Array
    share: Array  # the root of the data's share of each precision
    wanted: Array  # where the data would put share·v
    soft: Array
    pull: Array  # v's mean is its covariance times this
    tilt: Array

    def forward(self, w: Array) -> tuple[Array, Array, Array]:
        """u, the log determinant, and the residuals that later layers depend on."""
        skewed, slope = skew(w, self.tilt)
        left = 1 - self.soft @ self.soft
        root = jnp.sqrt(left)
        v = self.pull + skewed
        v += self.soft * (self.soft @ self.pull / left + self.soft @ skewed / (root * (1 + root)))
        log_det = jnp.sum(jnp.log(self.sd * slope)) - jnp.log(root)
        return self.location + self.sd * v, log_det, self.share * v - self.wanted

    def inverse(self, u: Array) -> Array:
        left = 1 - self.soft @ self.soft
        v = (u - self.location) / self.sd - self.pull - self.soft * (self.soft @ self.pull / left)
        return unskew(v - self.soft * (self.soft @ v / (1 + jnp.sqrt(left))), self.tilt)


class GroupLayer(NamedTuple):
    """Each coordinate is the product of two Gaussians, one for its prior and one for its data."""

    origin: Any  # [coordinates], as is the next
    unit: Any  # about the sd given the scalars. The weights are in this unit, from that origin.
    prior: Any  # [features, 2, coordinates]: location and log scale. Empty if the model's own are used.
    prior_shift: Any  # [coordinates], in prior scales, for a prior that is not Gaussian
    prior_log_factor: Any  # on its scale, likewise
    # [features, 3, coordinates]: the log of the data's root precision; the data's mean, as a centred model
    # has it; and a further part in the data's own sds, as a non-centred one has it.
    data: Any
    tilt: Any  # [2, coordinates]: the prior's skew and the data's
    # One direction of which the data say less than of each coordinate, as of a shift of all crossed effects.
    soft_direction: Any  # [coordinates]
    softness: Any  # [features]
    link: Any  # [inputs, coordinates]: from each earlier layer's pooled residual, then the first residuals
    aligned: Any  # [layers, coordinates]: from the earlier layers of the same size, as a slope's intercept

    @property
    def declared(self) -> bool:
        return self.prior.size == 0

    @property
    def direction(self) -> Array:
        return self.soft_direction / jnp.sqrt(self.soft_direction @ self.soft_direction)

    def given(
        self, features: Array, prior: Prior | None, earlier: Sequence[tuple["GroupLayer", Array]]
    ) -> Conditional:
        """`earlier` has each earlier layer with its residuals."""
        if prior is None:
            location, log_scale = jnp.tensordot(features, self.prior, 1)
            prior = self.origin + self.unit * location, self.unit * jnp.exp(log_scale)
        scale = prior[1] * jnp.exp(self.prior_log_factor)
        location = prior[0] + scale * self.prior_shift
        log_root, mean, lean = jnp.tensordot(features, self.data, 1)
        root = jnp.exp(log_root)
        wanted = root * (mean - (location - self.origin) / self.unit) + lean + self._from_earlier(earlier)
        ratio = root * scale / self.unit
        kept = jax.lax.rsqrt(1 + ratio**2)
        share = ratio * kept
        blind = self.direction * jnp.sqrt(jax.nn.sigmoid(features @ self.softness))
        pull = share * (wanted - blind * (blind @ wanted))
        tilt = self.tilt[0] + share**2 * (self.tilt[1] - self.tilt[0])
        return Conditional(location, scale * kept, share, wanted, share * blind, pull, tilt)

    def _from_earlier(self, earlier: Sequence[tuple["GroupLayer", Array]]) -> Array | float:
        if not earlier:
            return 0.0
        pooled = jnp.stack([layer.direction @ residuals for layer, residuals in earlier])
        inputs = jnp.concatenate([pooled, *(residuals for _, residuals in earlier)])
        alike = [residuals for _, residuals in earlier if len(residuals) == len(self.origin)]
        beside = sum(weights * residuals for weights, residuals in zip(self.aligned, alike, strict=True))
        return inputs[: len(self.link)] @ self.link + beside
