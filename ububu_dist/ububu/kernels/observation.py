"""What a chain records of the outputs f, with y = f - f(centre).

With control variates (Mira, Solgi and Imparato, 2013) it also records J g and (J z)(J g), where J = ∂f/∂z at
the centre and g is the kick's gradient. Integration by parts gives E g = 0 and E z gᵀ = I, so their means are
0 and ‖J‖². The pilot may fit better ones with the same means.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ububu_dist.ububu.controls.cubic import CubicControls
from ububu_dist.ububu.controls.nonlinear import NonlinearControls
from ububu_dist.ububu.controls.polynomial import PolynomialControls
from ububu_dist.ububu.controls.quadratic import QuadraticControls

# Per group of outputs: (y,), or y and its two control variates.
Observation = tuple[tuple[Array, ...], ...]


class Sight(NamedTuple):
    observation: Observation
    # For a grid: the parameters' offsets, then the other outputs whole, which keeps small values apart.
    values: Array | None


class Fitted(NamedTuple):
    """The control variates that the pilot fitted."""

    curves: NonlinearControls | None = None  # only where all outputs are derived
    bowls: QuadraticControls | None = None
    polynomials: PolynomialControls | None = None
    skews: CubicControls | None = None  # only alone
    secants: NonlinearControls | None = (
        None  # straight, for outputs that have no derivative. `slope` applies them.
    )

    @classmethod
    def of(cls, readout: Any) -> "Fitted":
        """A `Readout` has each one's fields, under the same name."""
        stored = (getattr(readout, name) for name in cls._fields)
        kinds = zip(
            (NonlinearControls, QuadraticControls, PolynomialControls, CubicControls, NonlinearControls),
            stored,
            strict=True,
        )
        return cls._make(fields and kind(**fields) for kind, fields in kinds)


class Observer(NamedTuple):
    centre: Array
    whitening: Any  # it takes z to its offset from the centre
    parameters: bool  # whether those offsets are themselves outputs
    derived: Callable[[Array], Array] | None  # the other outputs, from centre + offset
    derived_centre: Array
    slope: Callable[[Array], Array]  # their derivative at the centre, along an offset
    bend: Callable[[Array, Array], Array]  # U's third derivative there, along two offsets, as a vector in z
    fitted: Fitted = Fitted()
    grid: Array | None = None  # [points, outputs], on the scale of a sight's values

    def observe(self, position: Array, gradient: Array | None) -> Sight:
        offset = self.whitening.apply(position)
        values, ys = ([offset], [offset]) if self.parameters else ([], [])
        if self.derived is not None:
            values.append(self.derived(self.centre + offset))
            ys.append(values[-1] - self.derived_centre)
        controls = (
            [()] * len(ys) if gradient is None or not ys else self._controls(position, offset, gradient)
        )
        groups = tuple((y, *pair) for y, pair in zip(ys, controls, strict=True))
        return Sight(groups, None if self.grid is None else jnp.concatenate(values))

    def _controls(self, position: Array, offset: Array, gradient: Array) -> list[Any]:
        (curves, bowls, polynomials, skews, _), pull = self.fitted, self.whitening.apply(gradient)
        if skews is not None:
            gradient = skews.straighten(gradient, self.bend(offset, pull))
            pull = self.whitening.apply(gradient)
        pairs = [(pull, offset * pull)] if self.parameters else []
        if self.derived is not None:
            if curves is None:
                pair = (slope := self.slope(pull)), self.slope(offset) * slope
            else:
                pair = curves.controls(position, gradient)
            pairs.append(
                pair if bowls is None else bowls.improve(offset, pull, self.whitening.transpose, *pair)
            )
        if (joint := polynomials or skews) is None:
            return pairs
        whole = joint.improve(position, gradient, *map(jnp.concatenate, zip(*pairs, strict=True)))
        cuts = np.cumsum([len(first) for first, _ in pairs])[:-1]
        return list(zip(*(jnp.split(each, cuts) for each in whole), strict=True))

    def statistics(self, observation: Observation) -> Observation:
        """What is summed, per group: y and y², then their control variates if there are any."""
        return tuple((y, y * y, *controls) for y, *controls in observation)
