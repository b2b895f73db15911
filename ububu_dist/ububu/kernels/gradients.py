"""The gradient that a rung kicks with, for one chain, in whitened coordinates."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from ububu_dist.ububu.kernels.noise import Moment, minibatch_rows

Anchor = tuple[Array, ...]


class Gradient(Protocol):
    def full(self, position: Array) -> tuple[Array, Anchor]:
        """The exact gradient, and the anchor to keep until the next one."""

    def estimate(self, position: Array, anchor: Anchor, key: Array, step: Moment, depth: Array) -> Array:
        """The gradient between anchors."""


ANCHOR_ARRAYS = {"exact": 0, "approx": 1, "svrg": 2}


class Exact(NamedTuple):
    gradient: Callable[[Array], Array]

    def full(self, position: Array) -> tuple[Array, Anchor]:
        return self.gradient(position), ()

    def estimate(self, position: Array, *_: Any) -> Array:
        return self.gradient(position)


class Approximate(NamedTuple):
    """∇U(x̂) + H*(x - x̂), where whitening makes H* the identity. Strong order 1."""

    gradient: Callable[[Array], Array]

    def full(self, position: Array) -> tuple[Array, Anchor]:
        gradient = self.gradient(position)
        return gradient, (gradient - position,)

    def estimate(self, position: Array, anchor: Anchor, *_: Any) -> Array:
        return anchor[0] + position


class Svrg(NamedTuple):
    """The anchor's likelihood gradient, corrected on a minibatch. Strong order 3/2."""

    locate: Callable[[Array], Array]  # whitened to model coordinates
    pull_back: Callable[[Array], Array]  # a gradient, the other way
    prior: Callable[[Array], Array]
    likelihood: Callable[[Array, Array | None], Array]  # summed over some rows, or all
    rows: int
    minibatch: int
    block: int  # rows
    deepest: int  # the most levels between a rung and the finest

    def full(self, position: Array) -> tuple[Array, Anchor]:
        point = self.locate(position)
        likelihood = self.likelihood(point, None)
        return self.pull_back(self.prior(point) + likelihood), (point, likelihood)

    def estimate(self, position: Array, anchor: Anchor, key: Array, step: Moment, depth: Array) -> Array:
        point = self.locate(position)
        rows = minibatch_rows(key, step, depth, self.minibatch, self.rows, self.deepest)
        change = self._change(jnp.stack([point, anchor[0]]), rows)
        return self.pull_back(self.prior(point) + anchor[1] + self.rows / self.minibatch * change)

    def _change(self, points: Array, rows: Array) -> Array:
        """Rows are gathered a block at a time, and each block serves both points while it is in the cache."""

        def add(total: Array, block: Array) -> tuple[Array, None]:
            here, there = jax.vmap(self.likelihood, (0, None))(points, block)
            return total + (here - there), None

        whole = len(rows) - len(rows) % self.block if len(rows) > self.block else 0
        total = jnp.zeros_like(points[0])
        if whole < len(rows):
            total, _ = add(total, rows[whole:])
        return lax.scan(add, total, rows[:whole].reshape(-1, self.block))[0] if whole else total
