"""A layer of groups. Each lies between centred and non-centred, according to how informative its data are."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ububu_dist.transforms.hierarchical.skew import skew, unskew

Prior = tuple[Array, Array]  # each coordinate's location and scale


class Conditional(NamedTuple):
    """A layer given all earlier ones: u = location + sd·v, where v has the precision I - soft·softᵀ."""

    location: Array
    sd: Array
    share: Array  # the square root of the data's share of each coordinate's precision
    wanted: Array  # the value of share·v that the data alone favour
    soft: Array
    pull: Array  # the mean of v is its covariance times this vector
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
    """Each coordinate's density is the product of two Gaussians, one for its prior and one for its data."""

    origin: Any  # [coordinates]: about the posterior mean. The weights are measured from it, in `unit`s.
    unit: Any  # [coordinates]: about the sd given the scalars
    prior: Any  # [features, 2, coordinates]: location and log scale. Empty if the model's own are used.
    prior_shift: Any  # [coordinates], in prior scales. With the next, it corrects for a non-Gaussian prior.
    prior_log_factor: Any  # [coordinates]: added to the prior's log scale
    # [features, 3, coordinates]: the data's log(1/sd); their mean, as in a centred model; and a further shift
    # of that mean in the data's own sds, as in a non-centred model.
    data: Any
    tilt: Any  # [2, coordinates]: the prior's skew and the data's
    # One direction that the data constrain only weakly, such as a shift that crossed effects can trade.
    soft_direction: Any  # [coordinates]
    softness: Any  # [features]: the logit of the share of the data's precision that this direction lacks
    link: Any  # [inputs, coordinates]: weights on each earlier layer's pooled residual, then on residuals
    aligned: Any  # [layers, coordinates]: weights on earlier layers of equal size, as slopes on intercepts

    @property
    def declared(self) -> bool:
        return self.prior.size == 0

    @property
    def direction(self) -> Array:
        return self.soft_direction / jnp.sqrt(self.soft_direction @ self.soft_direction)

    def given(
        self, features: Array, prior: Prior | None, earlier: Sequence[tuple["GroupLayer", Array]]
    ) -> Conditional:
        """The layer's distribution given the scalars' `features`, and each earlier layer's residuals."""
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
