"""A model's JAX functions after a nonlinear change of variables, x = T(w)."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ububu_dist.base.compiling import Effort
from ububu_dist.density.traced.flat import Arrays
from ububu_dist.density.traced.target import Target
from ububu_dist.transforms.interface import Transform

TRANSPORT_SECONDS = 4e-8  # the counted cost of a transform and its gradient, for each coordinate
_SLOW_COMPILING = 8  # a transform takes this many times longer to compile than the model's gradient alone


def transport_effort(target: Target, calls: float) -> Effort:
    """How hard XLA should optimise a program that takes `calls` gradients through a transform."""
    return target.effort(calls / _SLOW_COMPILING, TRANSPORT_SECONDS * target.dimension)


def carried(target: Target, transport: Transform, w: Array, arrays: Arrays) -> tuple[Array, Array]:
    """T(w) and its log determinant. Tracing T is slow, so all programs that use it share one trace."""

    def forward(transport: Transform, w: Array, arrays: Arrays) -> tuple[Array, Array]:
        return transport.forward(w, partial(target.priors, arrays=arrays))

    return target.guarded.setdefault(carried, jax.jit(forward, inline=True))(transport, w, tuple(arrays))


class Transported(Target):
    """The potential U(T(w)) - log |det ∂T/∂w|, as a `Target` whose outputs are those of `original`.

    The transform is passed as the first of the `arrays`, so compiled code serves any other of the same shape.
    """

    as_given = False

    def __init__(self, original: Target, transport: Transform) -> None:
        vars(self).update(vars(original))
        self.original, self.in_blocks = original, original.in_blocks
        self.arrays = (transport, *original.arrays)
        self.origin = self.start = np.zeros(original.dimension)
        self.events = np.concatenate([np.zeros(original.reported_parameters, bool), original.events])
        self.reports_parameters, self.traits = False, transport.traits
        self.guarded, self.counts, self.resident = {}, {}, None
        self.programs = original.compiled.setdefault(type(transport), {})

    def averaged(self) -> "Transported":
        other = self.original.averaged()
        return self if other is self.original else Transported(other, self.arrays[0])

    def locate(self, w: np.ndarray) -> np.ndarray:
        """Takes [points, dimension], and returns x."""
        return self._in_rows(self.forward, w, 0)[0]

    def forward(self, w: Array, arrays: Arrays) -> tuple[Array, Array]:
        return carried(self.original, arrays[0], w, arrays[1:])

    def potential(self, w: Array, arrays: Arrays) -> Array:
        x, log_det = self.forward(w, arrays)
        return self.original.potential(x, arrays[1:]) - log_det

    def untransformed(self, arrays: Arrays) -> tuple[Target, Arrays]:
        return self.original, arrays[1:]

    def pulled_back(
        self, at: Callable[[Array], tuple[Array, Any]], w: Array, arrays: Arrays
    ) -> tuple[Array, Any]:
        (x, log_det), pull_back = jax.vjp(partial(self.forward, arrays=arrays), w)
        gradient, other = at(x)
        return pull_back((gradient, -jnp.ones_like(log_det)))[0], other

    def gradient(self, w: Array, arrays: Arrays) -> Array:
        return self.pulled_back(lambda x: (self.original.gradient(x, arrays[1:]), None), w, arrays)[0]

    def step_gradient(self, w: Array, arrays: Arrays) -> Array:
        return self.pulled_back(lambda x: (self.original.step_gradient(x, arrays[1:]), None), w, arrays)[0]

    def potential_and_gradient(self, w: Array, arrays: Arrays) -> tuple[Array, Array]:
        (x, log_det), pull_back = jax.vjp(partial(self.forward, arrays=arrays), w)
        potential, gradient = self.original.potential_and_gradient(x, arrays[1:])
        return potential - log_det, pull_back((gradient, -jnp.ones_like(log_det)))[0]

    def derived(self, w: Array, arrays: Arrays) -> Array:
        x = self.forward(w, arrays)[0]
        return jnp.concatenate([x[: self.original.reported_parameters], self.original.derived(x, arrays[1:])])

    def differentiable(self, w: Array, arrays: Arrays) -> Array:
        x, original = self.forward(w, arrays)[0], self.original
        derived = original.differentiable(x, arrays[1:]) if original.derived_outputs else x[:0]
        return jnp.concatenate([x[: original.reported_parameters], derived])
