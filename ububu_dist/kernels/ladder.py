"""The ladder: coupled levels driven by one Brownian path, for any depth and any kind of gradient."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ububu_dist.kernels.flows import Flow, drift, rotate
from ububu_dist.kernels.gradients import Anchor, Gradient
from ububu_dist.kernels.noise import Moment, normal_pairs
from ububu_dist.kernels.observation import Observation, Observer, statistics
from ububu_dist.kernels.schedule import Action, Events


class Rungs(NamedTuple):
    """Arrays shaped [rungs, chains, dimension], in whitened coordinates; or one rung's slice of them."""

    position: Array
    velocity: Array
    anchor: Anchor


class Program(NamedTuple):
    """A stretch of a schedule. All of it is run-time data."""

    events: Events  # padded to a fixed length; the first is idle, and only draws the second's noise
    length: Array
    flows: Array  # [span, Flow]
    step_sizes: Array  # [rungs]


class Parts(NamedTuple):
    """What a ladder is built from."""

    gradient: Gradient
    observer: Observer
    control_variates: bool
    actions: Sequence[Action]  # those that the schedule can ask for; only these are compiled


def run_ladder(parts: Parts, program: Program, keys: Array, rungs: Rungs) -> tuple[Rungs, Observation]:
    """Advance a batch of independent ladders. Returns their new state and each rung's running sums."""
    capacity, _, dimension = rungs.position.shape

    def noise_of(index: Array) -> Array:
        at = Moment(program.events.unit[index], program.events.phase[index])  # type: ignore[index]
        return normal_pairs(keys, at, dimension, rungs.position.dtype)

    def advance(index: Array, carry: tuple[Rungs, Observation, Array]) -> tuple[Rungs, Observation, Array]:
        state, sums, normals = carry
        event = Events(*(field[index] for field in program.events))
        moving = (jnp.arange(capacity, dtype=jnp.uint32) >= event.moving)[:, None, None]
        by = Flow(*program.flows[event.span])
        state = Rungs(*drift(state.position, state.velocity, by, normals, moving), state.anchor)

        rung = jax.tree.map(lambda field: field[event.rung], state)
        rung, seen = _act(parts, event, program.step_sizes[event.rung], keys, rung)
        state = jax.tree.map(lambda field, new: _put(field, event.rung, new), state, rung)

        def add(total: Array, value: Array) -> Array:
            return _put(total, event.rung, total[event.rung] + jnp.where(event.observed, value, 0))

        # Drawn one event ahead: XLA computes a loop-carried array once, where it would otherwise
        # repeat the generator inside every update that reads it.
        return state, jax.tree.map(add, sums, statistics(seen)), noise_of(index + 1)

    unseen = statistics(_nothing_seen(parts, rungs.position[0]))
    sums = jax.tree.map(lambda zero: jnp.zeros((capacity, *zero.shape), zero.dtype), unseen)
    silence = jnp.zeros_like(rungs.position[0]) * 0j
    return lax.fori_loop(0, program.length, advance, (rungs, sums, silence))[:2]


def _act(
    parts: Parts, event: Events, step_size: Array, keys: Array, rung: Rungs
) -> tuple[Rungs, Observation]:
    def settle(moved: Rungs, gradient: Array) -> tuple[Rungs, Observation]:
        if parts.control_variates:
            return moved, jax.vmap(parts.observer.observe)(moved.position, gradient)
        return idle(moved)

    def kicked(rung: Rungs, gradient: Array, anchor: Anchor) -> tuple[Rungs, Observation]:
        return settle(Rungs(rung.position, rung.velocity - step_size * gradient, anchor), gradient)

    def idle(rung: Rungs) -> tuple[Rungs, Observation]:
        return rung, _nothing_seen(parts, rung.position)

    def kick(rung: Rungs) -> tuple[Rungs, Observation]:
        return kicked(rung, *jax.vmap(parts.gradient.full)(rung.position))

    def estimate(rung: Rungs) -> tuple[Rungs, Observation]:
        step = Moment(event.unit, event.phase >> (event.depth + 1))
        batched = jax.vmap(parts.gradient.estimate, (0, 0, 0, None, None))
        return kicked(
            rung, batched(rung.position, rung.anchor, keys, step, jnp.asarray(event.depth)), rung.anchor
        )

    def follow_laplace(rung: Rungs) -> tuple[Rungs, Observation]:
        position, velocity = rotate(rung.position, rung.velocity, step_size)
        return settle(Rungs(position, velocity, rung.anchor), gradient=position)

    def observe(rung: Rungs) -> tuple[Rungs, Observation]:
        return rung, jax.vmap(lambda position: parts.observer.observe(position, None))(rung.position)

    branches = dict(zip(Action, (idle, kick, estimate, follow_laplace, observe), strict=True))
    chosen = sum(place * (event.action == int(action)) for place, action in enumerate(parts.actions))
    return lax.switch(chosen, [branches[action] for action in parts.actions], rung)


def _nothing_seen(parts: Parts, position: Array) -> Observation:
    shapes = jax.eval_shape(
        jax.vmap(lambda z: parts.observer.observe(z, z if parts.control_variates else None)), position
    )
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)


def _put(stack: Array, index: Any, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(stack, value, index, 0)
