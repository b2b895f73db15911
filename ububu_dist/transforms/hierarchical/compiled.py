"""The compiled functions for fitting a transport. They take and return NumPy arrays, [points, ...]."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ububu_dist.density.interface import in_rows
from ububu_dist.density.traced.flat import Arrays
from ububu_dist.density.traced.placement import on_host
from ububu_dist.density.traced.target import Target
from ububu_dist.transforms.hierarchical.layers import Transport
from ububu_dist.transforms.linear.basic import Corner
from ububu_dist.transforms.pullback import carried, transport_effort

WIDTH = 32  # points at once: one shape, so one compilation
_GRADIENTS, _INVERSES = 50_000, 1000  # roughly what a fit takes


class HierarchicalMap(NamedTuple):
    """x = T(A z)."""

    whitening: Corner
    transport: Transport


class Evaluation(NamedTuple):
    """At each of some points z: the potential in z, its gradient, and x."""

    potential: np.ndarray
    gradient: np.ndarray
    x: np.ndarray


class Compiled:
    """Use this within `computing`, for float64: deep in a funnel, x - μ is tiny compared with μ."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.lanes, by_rows = target.lanes(WIDTH), target.by_rows
        often, seldom = (transport_effort(target, calls) for calls in (_GRADIENTS, _INVERSES))
        self._pulled_back = target.kept("transport at z", lambda: often.jit(by_rows(self._at_z)))
        self._inverse = target.kept("transport's inverse", lambda: seldom.jit(by_rows(self.inverse)))

    def at_z(self, candidate: HierarchicalMap, z: np.ndarray) -> Evaluation:
        self.target.usage.gradients += self.target.row_share * len(z)
        return Evaluation(*self._in_rows(self._pulled_back, candidate, z))

    def to_z(self, candidate: HierarchicalMap, x: np.ndarray) -> np.ndarray:
        return self._in_rows(self._inverse, candidate, x)[0]

    def log_det(self, candidate: HierarchicalMap, x: np.ndarray) -> np.ndarray:
        return self._in_rows(self._inverse, candidate, x)[1]

    def forward(self, z: Array, candidate: HierarchicalMap, arrays: Arrays) -> tuple[Array, Array]:
        return carried(self.target, candidate.transport, candidate.whitening.apply(z), arrays)

    def inverse(self, x: Array, candidate: HierarchicalMap, arrays: Arrays) -> tuple[Array, Array]:
        w, log_det = candidate.transport.inverse(x, functools.partial(self.target.priors, arrays=arrays))
        matrix, scale = candidate.whitening
        first = jax.scipy.linalg.solve_triangular(matrix, w[: len(matrix)], lower=True)
        return jnp.concatenate([first, w[len(matrix) :] / scale]), log_det

    def _at_z(self, z: Array, candidate: HierarchicalMap, arrays: Arrays) -> tuple[Array, Array, Array]:
        (x, log_det), pull_back = jax.vjp(lambda at: self.forward(at, candidate, arrays), z)
        potential, gradient = self.target.potential_and_gradient(x, arrays)
        return potential - log_det, pull_back((gradient, -jnp.ones_like(log_det)))[0], x

    def _in_rows(self, program: Callable, candidate: HierarchicalMap, points: np.ndarray) -> list[np.ndarray]:
        return in_rows(lambda rows: program(rows, candidate, self.target.host_arrays()), points, WIDTH)


@contextmanager
def computing(target: Target) -> Iterator[Compiled]:
    # Points far from the posterior overflow, and every caller allows for values that are not finite.
    with on_host(), np.errstate(all="ignore"):
        yield Compiled(target)
