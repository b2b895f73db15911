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
    # The values to compare with the grid. Derived outputs are not centred, so tiny values stay distinct.
    values: Array | None


class Fitted(NamedTuple):
    """The control variates that the pilot fitted. The fields keep the names that run directories use."""

    curves: NonlinearControls | None = None  # only if all outputs are derived
    bowls: QuadraticControls | None = None
    polynomials: PolynomialControls | None = None
    skews: CubicControls | None = None  # never together with another kind
    secants: NonlinearControls | None = None  # linear, for outputs with no derivative; applied by `slope`

    @classmethod
    def of(cls, readout: Any) -> "Fitted":
        """Build each kind from the arrays that a `Readout` holds under the same name."""
        kinds = NonlinearControls, QuadraticControls, PolynomialControls, CubicControls, NonlinearControls
        stored = (getattr(readout, name) for name in cls._fields)
        return cls._make(fields and kind(**fields) for kind, fields in zip(kinds, stored, strict=True))


class Observer(NamedTuple):
    centre: Array
    whitening: Any  # takes z to its offset from the centre
    parameters: bool  # whether those offsets are themselves outputs
    derived: Callable[[Array], Array] | None  # the other outputs, from centre + offset
    derived_centre: Array
    slope: Callable[[Array], Array]  # their derivative at the centre, along an offset
    bend: Callable[[Array, Array], Array]  # U's third derivative there, along two offsets, as a vector in z
    fitted: Fitted = Fitted()
    grid: Array | None = None  # [points, leading outputs], on the scale of `Sight.values`
    averaged: Callable[[Array], Array] | None = None  # if given, this replaces `derived` in the sums

    def observe(self, position: Array, gradient: Array | None) -> Sight:
        offset = self.whitening.apply(position)
        values, ys = ([offset], [offset]) if self.parameters else ([], [])
        if self.derived is not None:
            values.append(self.derived(self.centre + offset))
            summed = self.averaged(self.centre + offset) if self.averaged else values[-1]
            ys.append(summed - self.derived_centre)
        controls = (
            [()] * len(ys) if gradient is None or not ys else self._controls(position, offset, gradient)
        )
        groups = tuple((y, *pair) for y, pair in zip(ys, controls, strict=True))
        return Sight(groups, None if self.grid is None else jnp.concatenate(values)[: self.grid.shape[1]])

    def _controls(self, position: Array, offset: Array, gradient: Array) -> list[Any]:
        (nonlinear, quadratic, polynomial, cubic, _), pull = self.fitted, self.whitening.apply(gradient)
        if cubic is not None:
            gradient = cubic.straighten(gradient, self.bend(offset, pull))
            pull = self.whitening.apply(gradient)
        pairs = [(pull, offset * pull)] if self.parameters else []
        if self.derived is not None:
            if nonlinear is None:
                pair = (slope := self.slope(pull)), self.slope(offset) * slope
            else:
                pair = nonlinear.controls(position, gradient)
            if quadratic is not None:
                pair = quadratic.improve(offset, pull, self.whitening.transpose, *pair)
            pairs.append(pair)
        if (joint := polynomial or cubic) is None:
            return pairs
        whole = joint.improve(position, gradient, *map(jnp.concatenate, zip(*pairs, strict=True)))
        cuts = np.cumsum([len(first) for first, _ in pairs])[:-1]
        return list(zip(*(jnp.split(each, cuts) for each in whole), strict=True))

    def statistics(self, observation: Observation) -> Observation:
        """The values to sum for each group of outputs: y and y², then any control variates."""
        return tuple((y, y * y, *controls) for y, *controls in observation)
