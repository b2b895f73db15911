"""Fitting a transport: Adam on the reverse Kullback-Leibler divergence from the posterior.

The gradient is the path derivative, without the score term, whose mean is zero (Roeder, Wu and Duvenaud,
2017). Its noise then vanishes as the fit becomes perfect, and the samples may come from any distribution.
So half of them have their drivers stretched, to fit both the narrow and the wide end of a funnel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ububu_dist.transforms.hierarchical.compiled import Compiled, HierarchicalMap
from ububu_dist.transforms.hierarchical.first_guess import MOST_DENSE
from ububu_dist.transforms.hierarchical.groups import GroupLayer
from ububu_dist.transforms.hierarchical.roles import Layer, Roles
from ububu_dist.transforms.hierarchical.scalars import Bend, Scalars
from ububu_dist.transforms.linear.basic import Corner
from ububu_dist.transforms.pullback import transport_effort

_RATE = 0.02  # per step, in sds; it rises for `_RAMP` steps, then falls to zero along a cosine
_RAMP = 50
_STEPS = (400, 800)  # more than the most improves the fit little
_SECONDS = 10.0  # for the model's gradients. A costly model takes fewer steps, within `_STEPS`.
_FEWEST_SAMPLES = 8  # per step
_MOMENTUM, _MEMORY = 0.9, 0.99
_GRADIENTS = 70_000  # what a whole fit costs, as each sample passes through the transport three times
_STRETCH = 2.0  # of the drivers, which then reach 4 sds as often as plain samples reach 2
_MOST_MISFIT = 3.0  # a sample with a greater rms gradient error is scaled down, so that it cannot dominate


class Weights(NamedTuple):
    """What Adam fits. The first two fields form a triangular matrix, which multiplies the first guess's A."""

    below: Any  # the entries below the diagonal. Empty if the matrix is too large to fit.
    log_diagonal: Any
    scalars: Scalars
    layers: tuple[GroupLayer, ...]

    def candidate(self, guess: HierarchicalMap, numpy: Any = jnp) -> HierarchicalMap:
        matrix, scale = guess.whitening
        diagonal, size = numpy.exp(self.log_diagonal), len(matrix)
        mixed = matrix * diagonal[:size] + (matrix @ numpy.tril(self.below, -1) if self.below.size else 0)
        whitening = Corner(mixed, scale * diagonal[size:])
        return HierarchicalMap(whitening, guess.transport._replace(scalars=self.scalars, layers=self.layers))


def descend(
    compiled: Compiled, roles: Roles, guess: HierarchicalMap, random: np.random.Generator
) -> HierarchicalMap:
    dimension, drivers = compiled.target.dimension, guess.transport.scalars.drivers
    size = len(guess.whitening.matrix)
    start = Weights(np.zeros((size * (size <= MOST_DENSE),) * 2), np.zeros(dimension), *guess.transport[2:])
    leaves, structure = jax.tree.flatten(start)
    flat = np.concatenate([np.ravel(leaf) for leaf in leaves])
    by_leaf = zip(jax.tree.leaves(_rates(start, roles)), leaves, strict=True)
    rates = np.concatenate([np.broadcast_to(rate, np.shape(leaf)).ravel() for rate, leaf in by_leaf])
    step = compiled.target.kept("transport's descent", lambda: _compiled(compiled))
    samples = max(compiled.lanes, _FEWEST_SAMPLES)
    affordable = _SECONDS / (2 * samples * compiled.target.gradient_seconds() + 1e-9)
    steps = int(np.clip(affordable, *_STEPS))
    state, fixed = jax.device_put(((flat, 0 * flat, 0 * flat), (start, guess, rates)))
    for number in range(steps):
        z = random.standard_normal((samples // 2, dimension))
        z[: samples // 4, :drivers] *= 1 + (_STRETCH - 1) * min(2 * number / steps, 1)
        rate = _RATE * min((number + 1) / _RAMP, 1) * (1 + np.cos(np.pi * number / steps)) / 2
        state = step(state, z, np.array([rate, number + 1]), *fixed, compiled.target.host_arrays())
    compiled.target.usage.gradients += compiled.target.row_share * steps * samples
    cuts = np.split(np.asarray(state[0]), np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    fitted = jax.tree.unflatten(
        structure, [cut.reshape(np.shape(leaf)) for cut, leaf in zip(cuts, leaves, strict=True)]
    )
    return jax.tree.map(np.asarray, fitted.candidate(guess, np))


def _rates(weights: Weights, roles: Roles) -> Weights:
    """The factor on each weight's learning rate. It is smaller where many weights add into one value."""
    linear = 1 + len(roles.scalars)

    def of_layer(groups: GroupLayer, layer: Layer) -> GroupLayer:
        features = len(groups.softness)
        by_feature = np.where(np.arange(features) == 0, 1, features**-0.5)[:, None, None]
        prior = np.ones((groups.prior.shape[1], 1)) * by_feature
        if layer.inferred is not None:
            prior[:, 0], prior[:linear, 1] = 0, 0
        return GroupLayer(
            origin=0,
            unit=0,
            prior=prior,
            prior_shift=1,
            prior_log_factor=1,
            data=by_feature,
            tilt=1,
            soft_direction=1,
            softness=2 * by_feature.ravel(),
            link=max(len(groups.link), 1) ** -0.5,
            aligned=1,
        )

    scalars = Scalars(0, 0, Bend._make([1] * len(Bend._fields)), 1, 0.5, 0.5)
    return Weights(
        max(len(weights.below), 1) ** -0.5, 1, scalars, tuple(map(of_layer, weights.layers, roles.layers))
    )


def _compiled(compiled: Compiled) -> Callable[..., Any]:
    def step(
        state: tuple[Array, Array, Array],
        half: Array,
        clock: Array,
        like: Weights,
        guess: HierarchicalMap,
        rates: Array,
        arrays: Any,
    ) -> tuple[Array, Array, Array]:
        flat, momentum, memory = state
        unravel = ravel_pytree(like)[1]

        def add(total: Array, z: Array) -> tuple[Array, None]:
            part = _path_gradient(compiled, lambda at: unravel(at).candidate(guess), flat, z, arrays)
            return total + part, None

        samples = jnp.concatenate([half, -half]).reshape(-1, compiled.lanes, half.shape[1])
        gradient = jax.lax.scan(add, jnp.zeros_like(flat), samples)[0]
        momentum = _MOMENTUM * momentum + (1 - _MOMENTUM) * gradient
        memory = _MEMORY * memory + (1 - _MEMORY) * gradient**2
        size = jnp.sqrt(memory / (1 - _MEMORY ** clock[1])) + 1e-8
        return flat - jnp.where(rates > 0, clock[0] * rates * momentum / size, 0), momentum, memory

    return transport_effort(compiled.target, _GRADIENTS).jit(step)


def _path_gradient(
    compiled: Compiled, candidate_at: Callable[[Array], HierarchicalMap], flat: Array, z: Array, arrays: Any
) -> Array:
    def place(at: Array, points: Array) -> Array:
        return jax.vmap(compiled.forward, (0, None, None))(points, candidate_at(at), arrays)[0]

    def fitted_potential(x: Array, candidate: HierarchicalMap) -> Array:
        back, log_det = compiled.inverse(x, candidate, arrays)
        return back @ back / 2 + log_det

    x, pull_back = jax.vjp(place, flat, z)
    gap = jax.vmap(compiled.target.gradient, (0, None))(x, arrays)
    gap -= jax.vmap(jax.grad(fitted_potential), (0, None))(x, candidate_at(flat))
    misfit = jnp.sqrt(jnp.mean(pull_back(gap)[1] ** 2, axis=1, keepdims=True))
    weighed = jnp.where(jnp.isfinite(misfit), gap / jnp.maximum(misfit / _MOST_MISFIT, 1), 0)
    gradient = pull_back(weighed / len(z))[0]
    return jnp.where(jnp.isfinite(gradient), gradient, 0)
