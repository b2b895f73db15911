"""The ladder: coupled levels driven by one Brownian path, for any depth and any kind of gradient."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ububu_dist.kernels.flows import Flow, drift, rotate
from ububu_dist.kernels.gradients import Anchor, Gradient
from ububu_dist.kernels.noise import Moment, normal_pairs
from ububu_dist.kernels.observation import Observation, Observer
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
    kick_limit: Array


class Totals(NamedTuple):
    """Over a stretch, for each rung and chain."""

    statistics: Observation
    tamed: Array  # kicks


class Parts(NamedTuple):
    """What a ladder is built from."""

    gradient: Gradient
    observer: Observer
    control_variates: bool
    tamed: bool
    rebound: bool
    actions: Sequence[Action]  # those that the schedule can ask for; only these are compiled


def run_ladder(parts: Parts, program: Program, keys: Array, rungs: Rungs) -> tuple[Rungs, Totals]:
    """Advance a batch of independent ladders. Returns their new state and each rung's running sums."""
    capacity, chains, dimension = rungs.position.shape

    def noise_of(index: Array) -> Array:
        at = Moment(program.events.unit[index], program.events.phase[index])  # type: ignore[index]
        return normal_pairs(keys, at, dimension, rungs.position.dtype)

    def advance(index: Array, carry: tuple[Rungs, Totals, Array]) -> tuple[Rungs, Totals, Array]:
        state, totals, normals = carry
        event = Events(*(field[index] for field in program.events))
        moving = (jnp.arange(capacity, dtype=jnp.uint32) >= event.moving)[:, None, None]
        by = Flow(*program.flows[event.span])
        state = Rungs(*drift(state.position, state.velocity, by, normals, moving), state.anchor)

        rung = jax.tree.map(lambda field: field[event.rung], state)
        rung, seen, tamed = _act(parts, event, program, keys, rung)
        state = jax.tree.map(lambda field, new: _put(field, event.rung, new), state, rung)

        def add(total: Array, value: Array) -> Array:
            return _put(total, event.rung, total[event.rung] + jnp.where(event.observed, value, 0))

        totals = Totals(
            jax.tree.map(add, totals.statistics, parts.observer.statistics(seen)),
            _put(totals.tamed, event.rung, totals.tamed[event.rung] + tamed) if parts.tamed else totals.tamed,
        )
        # Drawn one event ahead: XLA computes a loop-carried array once, where it would otherwise
        # repeat the generator inside every update that reads it.
        return state, totals, noise_of(index + 1)

    unseen = parts.observer.statistics(_nothing_seen(parts, rungs.position[0]))
    sums = jax.tree.map(lambda zero: jnp.zeros((capacity, *zero.shape), zero.dtype), unseen)
    silence = jnp.zeros_like(rungs.position[0]) * 0j
    totals = Totals(sums, jnp.zeros((capacity, chains), jnp.int32))
    return lax.fori_loop(0, program.length, advance, (rungs, totals, silence))[:2]


def tame(gradient: Array, step_size: Array, limit: Array) -> tuple[Array, Array]:
    """Scale each chain's gradient down until no entry of its kick exceeds the limit; and say which were.

    The bound on the gradient depends on the step alone, so a level is tamed alike in every ladder. It
    doubles with each level, so the levels still tend to the true dynamics.
    """
    excess = step_size * jnp.abs(gradient).max(axis=-1) / limit
    return gradient / jnp.maximum(excess, 1)[..., None], excess > 1


def rebound(rung: Rungs, gradient: Array) -> tuple[Rungs, Array, Array]:
    """A chain outside the support has no gradient. It takes no kick, and turns back if it is heading out.

    Where the density falls to zero at the edge, ever finer levels cross it ever more seldom.
    """
    outside = ~jnp.isfinite(gradient).all(axis=-1, keepdims=True)
    leaving = outside & ((rung.position * rung.velocity).sum(axis=-1, keepdims=True) > 0)
    turned = rung._replace(velocity=jnp.where(leaving, -rung.velocity, rung.velocity))
    return turned, jnp.where(outside, 0, gradient), outside


Acted = tuple[Rungs, Observation, Array]  # the last says which chains' kicks were tamed


def _act(parts: Parts, event: Events, program: Program, keys: Array, rung: Rungs) -> Acted:
    step_size, untamed = program.step_sizes[event.rung], jnp.zeros(len(rung.position), bool)

    def settle(moved: Rungs, gradient: Array, seen: Array, tamed: Array = untamed) -> Acted:
        if parts.control_variates:
            return moved, jax.vmap(parts.observer.observe)(seen, gradient), tamed
        return moved, _nothing_seen(parts, moved.position), tamed

    def kicked(rung: Rungs, gradient: Array, anchor: Anchor) -> Acted:
        seen = rung.position
        if parts.rebound:
            rung, gradient, outside = rebound(rung, gradient)
            seen = jnp.where(outside, 0, seen)  # outputs may not exist out there
        gradient, tamed = (
            tame(gradient, step_size, program.kick_limit) if parts.tamed else (gradient, untamed)
        )
        return settle(
            Rungs(rung.position, rung.velocity - step_size * gradient, anchor), gradient, seen, tamed
        )

    def idle(rung: Rungs) -> Acted:
        return rung, _nothing_seen(parts, rung.position), untamed

    def kick(rung: Rungs) -> Acted:
        return kicked(rung, *jax.vmap(parts.gradient.full)(rung.position))

    def estimate(rung: Rungs) -> Acted:
        step = Moment(event.unit, event.phase >> (event.depth + 1))
        batched = jax.vmap(parts.gradient.estimate, (0, 0, 0, None, None))
        return kicked(
            rung, batched(rung.position, rung.anchor, keys, step, jnp.asarray(event.depth)), rung.anchor
        )

    def follow_laplace(rung: Rungs) -> Acted:
        position, velocity = rotate(rung.position, rung.velocity, step_size)
        return settle(Rungs(position, velocity, rung.anchor), gradient=position, seen=position)

    def observe(rung: Rungs) -> Acted:
        return rung, jax.vmap(lambda position: parts.observer.observe(position, None))(rung.position), untamed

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
