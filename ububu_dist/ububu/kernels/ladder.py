"""The ladder: coupled levels driven by one Brownian path, for any depth and any kind of gradient."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ububu_dist.mcmc.hmc import Library, Point, step_factor, transition
from ububu_dist.ububu.kernels.flows import Flow, drift, rotate
from ububu_dist.ububu.kernels.gradients import Anchor, Gradient
from ububu_dist.ububu.kernels.loops import Loop
from ububu_dist.ububu.kernels.noise import Moment, normal_pairs, uniforms
from ububu_dist.ububu.kernels.observation import Observation, Observer, Sight
from ububu_dist.ububu.kernels.occupation import Occupation, occupy
from ububu_dist.ububu.kernels.schedule import Action, Events

JAX = Library(jnp, lax.while_loop, lax.scan)


class Rungs(NamedTuple):
    """Arrays shaped [rungs, chains, dimension], in whitened coordinates; or one rung's slice of them."""

    position: Array
    velocity: Array
    anchor: Anchor


class EventTable(NamedTuple):
    """A stretch of a schedule. All of it is run-time data."""

    events: Array  # [Events, slots], padded; the first is idle, and only draws the second's noise
    length: Array
    flows: Array  # [span, Flow]
    step_sizes: Array  # [rungs]
    kick_limit: Array
    leapfrog_steps: Array


class Mishaps(NamedTuple):
    """Of each chain's steps: whether one was so, or how many were."""

    tamed: Any
    outside: Any  # of the support
    diverged: Any  # as a trajectory


class Totals(NamedTuple):
    """Over a stretch, for each rung and chain."""

    statistics: Observation
    mishaps: Mishaps
    occupation: Occupation | None  # where the observer has a grid


class Climb(NamedTuple):
    """Ladders part of the way through a program."""

    rungs: Rungs
    totals: Totals
    done: Array  # events


class LadderFunctions(NamedTuple):
    """What a ladder is built from."""

    gradient: Gradient
    evaluate: Callable[[Array], tuple[Array, Array]]  # one position to U and its gradient
    observer: Observer
    control_variates: bool
    tamed: bool
    rebound: bool
    actions: Sequence[Action]  # those that the schedule can ask for; only these are compiled
    # Whether a branch leaves the outputs out of the burn-in. It would repeat any work shared with the kick.
    lazy_outputs: bool = False


def run_ladder(
    parts: LadderFunctions, loop: Loop | None, program: EventTable, keys: Array, climb: Climb
) -> Climb:
    """Advance a batch of independent ladders through the events of one loop or, with none, the program."""
    capacity, _, dimension = climb.rungs.position.shape

    def noise_of(index: Array) -> Array:
        event = Events(*program.events[:, index])
        return normal_pairs(keys, Moment(event.unit, event.phase), dimension, climb.rungs.position.dtype)

    def advance(climb: Climb, normals: Array, actions: Sequence[Action]) -> Climb:
        """The next event, whose action is one of these."""
        state, totals, done = climb
        event = Events(*program.events[:, done])
        moving = (jnp.arange(capacity, dtype=jnp.uint32) >= event.moving)[:, None, None]
        by = Flow(*program.flows[event.span])
        state = Rungs(*drift(state.position, state.velocity, by, normals, moving), state.anchor)

        rung = jax.tree.map(lambda field: field[event.rung], state)
        rung, seen, mishaps = _act(parts, actions, event, program, keys, rung)
        state = jax.tree.map(lambda field, new: _put(field, event.rung, new), state, rung)

        def add(total: Array, value: Array) -> Array:
            return _put(total, event.rung, total[event.rung] + value)

        observed = jax.tree.map(
            lambda value: jnp.where(event.observed, value, 0), parts.observer.statistics(seen.observation)
        )
        metropolised = Action.TRAJECTORY in parts.actions
        possible = zip(
            totals.mishaps, mishaps, Mishaps(parts.tamed, parts.rebound, metropolised), strict=True
        )
        counts = Mishaps(*(add(total, new) if can else total for total, new, can in possible))
        occupation = totals.occupation
        if occupation and seen.values is not None and list(actions) != [Action.OBSERVE]:
            # The Laplace level 0 must have the mean of the independent draws that are its own term.
            joined = (event.action != int(Action.ROTATE)) & (not metropolised)
            occupation = occupy(
                occupation, event.rung, parts.observer.grid, seen.values, event.traced > 0, joined
            )
        statistics = jax.tree.map(add, totals.statistics, observed)
        return Climb(state, Totals(statistics, counts, occupation), done + 1)

    def any_event(_: Array, carry: tuple[Climb, Array]) -> tuple[Climb, Array]:
        climb = advance(*carry, parts.actions)
        # Drawn one event ahead: XLA computes a loop-carried array once, where it would otherwise
        # repeat the generator inside every update that reads it.
        return climb, noise_of(climb.done)

    if loop is None:
        silence = jnp.zeros_like(climb.rungs.position[0]) * 0j
        return lax.fori_loop(0, program.length, any_event, (climb, silence))[0]

    def one_cycle(_: Any, climb: Climb) -> Climb:
        for action in loop.cycle:
            climb = advance(climb, lax.optimization_barrier(noise_of(climb.done)), [action])
        return climb

    return lax.fori_loop(0, loop.trips, one_cycle, climb) if loop.trips > 1 else one_cycle(0, climb)


def tame(gradient: Array, step_size: Array, limit: Array) -> tuple[Array, Array]:
    """Scale each chain's gradient down until no entry of its kick exceeds the limit; and say which were.

    The bound on the gradient depends on the step alone, so a level is tamed alike in every ladder. It
    doubles with each level, so the levels still tend to the true dynamics.
    """
    excess = step_size * jnp.abs(gradient).max(axis=-1) / limit
    return gradient / jnp.maximum(excess, 1)[..., None], excess > 1


def as_seen(position: Array, gradient: Array) -> tuple[Array, Array, Array]:
    """A chain outside the support has no gradient, and may have no outputs: it counts as at the centre.

    Gives the position and gradient to use, and which chains were outside.
    """
    outside = ~jnp.isfinite(gradient).all(axis=-1)
    return jnp.where(outside[..., None], 0, position), jnp.where(outside[..., None], 0, gradient), outside


def rebound(rung: Rungs, outside: Array) -> Rungs:
    """A chain outside the support turns back if it is heading out.

    Where the density falls to zero at the edge, ever finer levels cross it ever more seldom.
    """
    leaving = outside & ((rung.position * rung.velocity).sum(axis=-1) > 0)
    return rung._replace(velocity=jnp.where(leaving[..., None], -rung.velocity, rung.velocity))


Acted = tuple[Rungs, Sight, Mishaps]


def _act(
    parts: LadderFunctions,
    actions: Sequence[Action],
    event: Events,
    program: EventTable,
    keys: Array,
    rung: Rungs,
) -> Acted:
    step_size, none = program.step_sizes[event.rung], Mishaps(*[jnp.zeros(len(rung.position), bool)] * 3)

    def settle(moved: Rungs, gradient: Array, seen: Array, mishaps: Mishaps = none) -> Acted:
        look = partial(jax.vmap(parts.observer.observe), seen, gradient if parts.control_variates else None)
        skip = partial(_nothing_seen, parts, seen)
        if not parts.control_variates and parts.observer.grid is None:
            return moved, skip(), mishaps
        return moved, lax.cond(event.traced > 0, look, skip) if parts.lazy_outputs else look(), mishaps

    def kicked(rung: Rungs, gradient: Array, anchor: Anchor) -> Acted:
        seen, (tamed, outside, diverged) = rung.position, none
        if parts.rebound:
            seen, gradient, outside = as_seen(seen, gradient)
            rung = rebound(rung, outside)
        if parts.tamed:
            gradient, tamed = tame(gradient, step_size, program.kick_limit)
        moved = Rungs(rung.position, rung.velocity - step_size * gradient, anchor)
        return settle(moved, gradient, seen, Mishaps(tamed, outside, diverged))

    def idle(rung: Rungs) -> Acted:
        return rung, _nothing_seen(parts, rung.position), none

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
        return rung, jax.vmap(lambda position: parts.observer.observe(position, None))(rung.position), none

    def metropolised(rung: Rungs) -> Acted:
        evaluate, at = jax.vmap(parts.evaluate), Moment(event.unit, event.phase)
        accept_coin, *coins = uniforms(keys, at, rung.position.dtype)
        start = Point(rung.position, rung.velocity, *evaluate(rung.position))
        size = step_size * step_factor(*coins)
        end, outcome = transition(evaluate, start, size, program.leapfrog_steps, accept_coin, JAX)
        return *observe(rung._replace(position=end.position))[:2], none._replace(diverged=outcome.diverged)

    branches = dict(zip(Action, (idle, kick, estimate, follow_laplace, observe, metropolised), strict=True))
    chosen = sum(place * (event.action == int(action)) for place, action in enumerate(actions))
    return lax.switch(chosen, [branches[action] for action in actions], rung)  # one action is no branch


def _nothing_seen(parts: LadderFunctions, position: Array) -> Sight:
    shapes = jax.eval_shape(
        jax.vmap(lambda z: parts.observer.observe(z, z if parts.control_variates else None)), position
    )
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)


def _put(stack: Array, index: Any, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(stack, value, index, 0)
