"""The ladder: coupled levels driven by one Brownian path, for any depth and any kind of gradient."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ububu_dist.mcmc.hmc import ArrayLibrary, Point, step_factor, transition
from ububu_dist.ububu.kernels.flows import Flow, drift, rotate
from ububu_dist.ububu.kernels.gradients import Anchor, Gradient, RungStep
from ububu_dist.ububu.kernels.loops import Loop
from ububu_dist.ububu.kernels.noise import Moment, normal_pairs, uniforms
from ububu_dist.ububu.kernels.observation import Observation, Observer, Sight
from ububu_dist.ububu.kernels.occupation import Occupation, occupy
from ububu_dist.ububu.kernels.schedule import Action, Events

JAX = ArrayLibrary(jnp, lax.while_loop, lax.scan)


class Rungs(NamedTuple):
    """Arrays shaped [rungs, chains, dimension], in whitened coordinates; or one rung's slice of them."""

    position: Array
    velocity: Array
    anchor: Anchor


class EventTable(NamedTuple):
    """Part of a schedule. It is passed as data, so a new table needs no new compilation."""

    events: Array  # [Events, slots], padded. The first event is idle: it draws the noise for the second.
    length: Array
    flows: Array  # [span, Flow]
    step_sizes: Array  # [rungs]
    kick_limit: Array
    leapfrog_steps: Array


class Mishaps(NamedTuple):
    """For each chain: flags for what went wrong in one step, or counts over many steps."""

    tamed: Any  # the kick was tamed
    outside: Any  # the chain was outside the support
    diverged: Any  # the HMC trajectory diverged


class Totals(NamedTuple):
    """Sums over the events of one `EventTable`, for each rung and chain."""

    statistics: Observation
    mishaps: Mishaps
    occupation: Occupation | None  # None if the observer has no grid


class Climb(NamedTuple):
    """The state of a batch of ladders, part of the way through an `EventTable`."""

    rungs: Rungs
    totals: Totals
    done: Array  # the number of events so far


class LadderFunctions(NamedTuple):
    """The functions and options that a ladder is compiled from."""

    gradient: Gradient
    evaluate: Callable[[Array], tuple[Array, Array]]  # one position to U and its gradient
    observer: Observer
    control_variates: bool
    tamed: bool
    rebound: bool
    actions: Sequence[Action]  # those that the schedule can ask for; only these are compiled
    # Skip the outputs during burn-in, by a branch. The branch repeats any work that they share with the kick.
    lazy_outputs: bool = False


def run_ladder(
    parts: LadderFunctions, loop: Loop | None, program: EventTable, keys: Array, climb: Climb
) -> Climb:
    """Advance a batch of ladders through the events of `loop`, or all of `program` if `loop` is None."""
    capacity, _, dimension = climb.rungs.position.shape

    def noise_of(index: Array) -> Array:
        event = Events(*program.events[:, index])
        return normal_pairs(keys, Moment(event.unit, event.phase), dimension, climb.rungs.position.dtype)

    def advance(climb: Climb, normals: Array, actions: Sequence[Action]) -> Climb:
        """Apply the next event, whose action must be one of `actions`."""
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
            # No interpolation at the Laplace level 0: its mean must match the independent draws of term 0.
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
    """Scale each chain's gradient so that no entry of its kick exceeds `limit`, and flag those scaled.

    The bound on the gradient depends only on the step size, so a level is tamed equally in every ladder. The
    bound doubles with each level, so the levels still converge to the true dynamics.
    """
    excess = step_size * jnp.abs(gradient).max(axis=-1) / limit
    return gradient / jnp.maximum(excess, 1)[..., None], excess > 1


def as_seen(position: Array, gradient: Array) -> tuple[Array, Array, Array]:
    """Returns the position and gradient to record, and a flag for each chain outside the support.

    Such a chain has no gradient and may have no outputs, so it is recorded as if it were at the centre.
    """
    outside = ~jnp.isfinite(gradient).all(axis=-1)
    return jnp.where(outside[..., None], 0, position), jnp.where(outside[..., None], 0, gradient), outside


def rebound(rung: Rungs, outside: Array) -> Rungs:
    """Reverse the velocity of each chain that is outside the support and moving away from the centre.

    If the density falls to zero at the boundary, crossings become rare at fine levels and leave no bias.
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
        at = Moment(event.unit, event.phase >> (event.depth + 1))
        step = RungStep(at, jnp.asarray(event.depth), jnp.asarray(event.anchoring))
        batched = jax.vmap(parts.gradient.estimate, (0, 0, 0, None))
        return kicked(rung, *batched(rung.position, rung.anchor, keys, step))

    def follow_laplace(rung: Rungs) -> Acted:
        position, velocity = rotate(rung.position, rung.velocity, step_size)
        return settle(Rungs(position, velocity, rung.anchor), gradient=position, seen=position)

    def observe(rung: Rungs) -> Acted:
        return rung, jax.vmap(lambda position: parts.observer.observe(position, None))(rung.position), none

    def metropolised(rung: Rungs) -> Acted:
        evaluate, at = jax.vmap(parts.evaluate), Moment(event.unit, event.phase)
        accept_coin, *coins = uniforms(keys, at, rung.position.dtype)
        start = Point(
            rung.position, rung.velocity, jnp.zeros_like(accept_coin), jnp.zeros_like(rung.position)
        )
        size = step_size * step_factor(*coins)
        end, outcome = transition(
            evaluate, start, size, program.leapfrog_steps, accept_coin, JAX, evaluated=False
        )
        return *observe(rung._replace(position=end.position))[:2], none._replace(diverged=outcome.diverged)

    branches = dict(zip(Action, (idle, kick, estimate, follow_laplace, observe, metropolised), strict=True))
    chosen = sum(place * (event.action == int(action)) for place, action in enumerate(actions))
    return lax.switch(chosen, [branches[action] for action in actions], rung)  # one action compiles no branch


def _nothing_seen(parts: LadderFunctions, position: Array) -> Sight:
    shapes = jax.eval_shape(
        jax.vmap(lambda z: parts.observer.observe(z, z if parts.control_variates else None)), position
    )
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)


def _put(stack: Array, index: Any, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(stack, value, index, 0)
