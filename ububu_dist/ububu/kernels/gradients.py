"""The exact and inexact gradients for one chain's kicks, in whitened coordinates.

An inexact gradient is exact at an "anchor" point x̂, which moves every `anchor_every` steps. Each kind needs
a class here, which `worker/programs.py` builds, and a row of `METHODS` in `job/options.py`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from ububu_dist.ububu.kernels.noise import Moment, minibatch_rows, minibatch_words
from ububu_dist.ububu.kernels.schedule import Anchoring

Anchor = tuple[Array, ...]


class RungStep(NamedTuple):
    """One step of a rung. It is the same for all the chains of a batch."""

    at: Moment  # with the phase counted in the rung's own steps
    depth: Array  # the number of levels between this rung and the finest
    anchoring: Array  # an `Anchoring`


class Gradient(Protocol):
    def full(self, position: Array) -> tuple[Array, Anchor]:
        """Takes z, [dimension]. Returns the exact gradient, [dimension], and a new anchor at z."""

    def estimate(self, position: Array, anchor: Anchor, key: Array, step: RungStep) -> tuple[Array, Anchor]:
        """Returns the inexact gradient, [dimension], and the anchor for the next step.

        Args:
            position: z, [dimension].
            anchor: From the step before.
            key: The chain's random key, [2].
            step: Which step this is.
        """


ANCHOR_ARRAYS = {"exact": 0, "approx": 1, "svrg": 2}


class Exact(NamedTuple):
    gradient: Callable[[Array], Array]

    def full(self, position: Array) -> tuple[Array, Anchor]:
        return self.gradient(position), ()

    def estimate(self, position: Array, *_: Any) -> tuple[Array, Anchor]:
        return self.full(position)


class Approximate(NamedTuple):
    """∇U(x̂) + H*(x - x̂), where whitening makes H* the identity. Strong order 1."""

    gradient: Callable[[Array], Array]

    def full(self, position: Array) -> tuple[Array, Anchor]:
        gradient = self.gradient(position)
        return gradient, (gradient - position,)

    def estimate(self, position: Array, anchor: Anchor, *_: Any) -> tuple[Array, Anchor]:
        return anchor[0] + position, anchor


class Svrg(NamedTuple):
    """The anchor's likelihood gradient, corrected on a minibatch. Strong order 3/2."""

    locate: Callable[[Array], Array]  # whitened to model coordinates
    pull_back: Callable[[Array], Array]  # takes a gradient from model to whitened coordinates
    prior: Callable[[Array], Array]
    likelihood: Callable[[Array, Array | None], Array]  # its gradient, summed over the given rows or all rows
    rows: int
    minibatch: int
    block: int  # the rows that are gathered at once
    deepest: int  # the most levels between a rung and the finest

    def full(self, position: Array) -> tuple[Array, Anchor]:
        point = self.locate(position)
        likelihood = self.likelihood(point, None)
        return self.pull_back(self.prior(point) + likelihood), (point, likelihood)

    def estimate(self, position: Array, anchor: Anchor, key: Array, step: RungStep) -> tuple[Array, Anchor]:
        point = self.locate(position)
        rows = minibatch_rows(key, step.at, step.depth, self.minibatch, self.rows, self.deepest)
        change = self._change(jnp.stack([point, anchor[0]]), rows)
        return self.pull_back(self.prior(point) + anchor[1] + self.rows / self.minibatch * change), anchor

    def _change(self, points: Array, rows: Array) -> Array:
        """The likelihood's gradient at points[0] minus that at points[1]. Both read one cached block."""

        def add(total: Array, block: Array) -> tuple[Array, None]:
            here, there = jax.vmap(self.likelihood, (0, None))(points, block)
            return total + (here - there), None

        whole = len(rows) - len(rows) % self.block if len(rows) > self.block else 0
        total = jnp.zeros_like(points[0])
        if whole < len(rows):
            total, _ = add(total, rows[whole:])
        return lax.scan(add, total, rows[:whole].reshape(-1, self.block))[0] if whole else total


class Expanded(NamedTuple):
    """svrg in which the minibatch estimates only the remainder of a second-order expansion. Strong order 3/2.

    The anchor starts at the point of expansion, where every remainder has a gradient of 0. It moves every τ
    steps, as in the paper, because with a fixed anchor the noise would fall by only 2 per level.
    """

    # Takes z, and a function that gives a gradient at x with a new anchor. Returns the gradient in z with it.
    through_map: Callable[[Array, Callable[[Array], tuple[Array, Anchor]]], tuple[Array, Anchor]]
    draw: Callable[[Array], Any]  # a minibatch, from a number in [0, 1) for each of its rows
    sampled: Callable[[Array, Any], Array]  # a minibatch's estimate of the gradient at x
    exact: Callable[[Array], Array]
    minibatch: int
    deepest: int

    def full(self, position: Array) -> tuple[Array, Anchor]:
        return self.through_map(position, self._moved)

    def estimate(self, position: Array, anchor: Anchor, key: Array, step: RungStep) -> tuple[Array, Anchor]:
        high, low = minibatch_words(key, step.at, step.depth, self.minibatch, self.deepest)
        rows = self.draw((high + low * 2.0**-32) * 2.0**-32)

        def corrected(x: Array) -> tuple[Array, Anchor]:
            """A loop, and not two calls, so that the rows' derivatives are compiled only once."""

            def add(second: Array, total: Array) -> Array:
                part = self.sampled(jnp.where(second, anchor[0], x), rows)
                return total + jnp.where(second, anchor[1] - part, part)

            return lax.fori_loop(0, 1 + (step.anchoring == int(Anchoring.HELD)), add, 0 * x), anchor

        def at(x: Array) -> tuple[Array, Anchor]:
            return lax.cond(step.anchoring == int(Anchoring.MOVING), self._moved, corrected, x)

        return self.through_map(position, at)

    def _moved(self, x: Array) -> tuple[Array, Anchor]:
        gradient = self.exact(x)
        return gradient, (x, gradient)
