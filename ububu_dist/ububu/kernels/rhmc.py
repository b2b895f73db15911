"""Randomised Hamiltonian Monte Carlo with partial refreshment: the paper's baseline.

A trajectory has L ~ Geom(1/E_L) leapfrog steps. That law is memoryless, so every turn of the loop is one
step for every chain, after which each chain's own coin says whether its trajectory ends. No chain waits.
The coins do not depend on the states, so the average over a chain's transitions needs no correction.

The integrator and the Metropolis test take NumPy's arrays too, as the warm-up gives them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ububu_dist.ububu.kernels.noise import Moment, Use, normal_pairs, words

PERSISTENCE = 0.7  # α
DIVERGENCE = 1000.0  # an error in the energy, as in Stan
_SHORT_SHARE = 0.1  # of trajectories, whose far shorter step lets a chain into a stiff region and out again


class Point(NamedTuple):
    """Each field has a row per chain."""

    position: Any
    velocity: Any
    potential: Any
    gradient: Any


class Chains(NamedTuple):
    current: Point  # the Markov chain's state, where the trajectory began
    proposal: Point  # where the trajectory has got to


class Sums(NamedTuple):
    """Over each chain's finished trajectories."""

    transitions: Array
    acceptance: Array  # of the probabilities
    diverged: Array
    lost: Array  # those that left the finite numbers
    first: Array  # of the observations
    second: Array  # of their squares


class Dynamics(NamedTuple):
    evaluate: Callable[[Array], tuple[Array, Array]]  # one position to U and its gradient
    observe: Callable[[Array], Array]  # one position to the outputs
    step_size: Array  # h
    mean_length: Array  # E_L


def run_rhmc(
    dynamics: Dynamics, keys: Array, chains: Chains, start: Array, stop: Array
) -> tuple[Chains, Sums]:
    """Take the leapfrog steps numbered from `start` up to `stop`. The numbers address the noise."""
    position = chains.current.position
    dtype = position.dtype

    def step(number: Array, carry: tuple[Chains, Sums]) -> tuple[Chains, Sums]:
        chains, sums = carry
        at = Moment(number, jnp.uint32(0))
        end_coin, accept_coin = _coins(keys, at, 1, dtype)
        ends = end_coin * dynamics.mean_length <= 1

        def finish(chains: Chains, sums: Sums) -> tuple[Chains, Sums]:
            error, probability = metropolis(chains)
            finite = jnp.isfinite(error)
            noise = normal_pairs(keys, at, position.shape[1], dtype).real
            state = _transition(chains, accept_coin < probability, noise)
            seen = jnp.where(ends[:, None], jax.vmap(dynamics.observe)(state.position), 0)
            counts = (
                ends.astype(dtype) * each for each in (1, probability, finite & (error > DIVERGENCE), ~finite)
            )
            added = Sums._make([*counts, seen, seen * seen])
            return Chains(*(select(ends, state, old) for old in chains)), jax.tree.map(jnp.add, sums, added)

        moved = Chains(
            chains.current, leapfrog(jax.vmap(dynamics.evaluate), dynamics.step_size, chains.proposal)
        )
        return lax.cond(ends.any(), finish, lambda *unchanged: unchanged, moved, sums)

    counts = jnp.zeros(len(position), dtype)
    outputs = jnp.zeros(jax.eval_shape(jax.vmap(dynamics.observe), position).shape, dtype)
    return lax.fori_loop(start, stop, step, (chains, Sums(counts, counts, counts, counts, outputs, outputs)))


def trajectory(
    evaluate: Callable[[Array], tuple[Array, Array]],
    keys: Array,
    at: Moment,
    state: tuple[Array, Array],
    step_size: Array,
    steps: Array,
) -> tuple[Array, Array]:
    """One transition from a position and a fresh velocity. Gives the new position, and which chains diverged.

    Here the step is random and not the number of steps, so that a whole batch ends together.
    """
    position, velocity = state
    accept_coin, *coins = _coins(keys, at, 2, position.dtype)
    step_size = step_size * step_factor(*coins)

    def step(number: Array, carry: tuple[Chains, Array, Array]) -> tuple[Chains, Array, Array]:
        (start, point), lost, diverged = carry
        # The first step has no length. It evaluates the start, so that the model is compiled only once.
        point = leapfrog(evaluate, jnp.where(lost | (number == 0), 0, step_size)[:, None], point)
        start = select(number == 0, point, start)
        error = metropolis(Chains(start, point))[0]
        # A lost chain waits at its start, since far out a solver may stall.
        lost |= ~(error < DIVERGENCE)
        diverged |= jnp.isfinite(error) & (error > DIVERGENCE)
        return Chains(start, select(lost, start, point)), lost, diverged

    blank, none = Point(position, velocity, position[:, 0], 0 * position), jnp.zeros(len(position), bool)
    chains, _, diverged = lax.fori_loop(0, steps + 1, step, (Chains(blank, blank), none, none))
    return select(accept_coin < metropolis(chains)[1], chains.proposal, chains.current).position, diverged


def step_factor(usual: Any, rare: Any, short: Any) -> Any:
    """On a trajectory's step, from three uniform numbers. No one length then resonates with the posterior."""
    return (1 + usual) / 2 * short ** (2 * (rare < _SHORT_SHARE))


def _coins(keys: Array, at: Moment, pairs: int, dtype: Any) -> Array:
    """Uniform numbers, [2·pairs, chains]."""
    drawn = jnp.concatenate(words(keys, Use.COIN, at, jnp.arange(pairs, dtype=jnp.uint32)), axis=1)
    return (drawn.T.astype(dtype) + 0.5) * 2.0**-32


def leapfrog(evaluate: Callable[[Any], tuple[Any, Any]], step_size: Any, point: Point) -> Point:
    """`evaluate` takes a row per chain."""
    halfway = point.velocity - step_size / 2 * point.gradient
    position = point.position + step_size * halfway
    potential, gradient = evaluate(position)
    return Point(position, halfway - step_size / 2 * gradient, potential, gradient)


def metropolis(chains: Chains, numpy: Any = jnp) -> tuple[Any, Any]:
    """Each proposal's error in the energy, and the probability of accepting it."""
    old, new = chains
    # Differences before sums: each kinetic energy is about d/2, and their difference about 1.
    kinetic = ((new.velocity - old.velocity) * (new.velocity + old.velocity)).sum(axis=1) / 2
    error = (new.potential - old.potential) + kinetic
    return error, numpy.where(numpy.isfinite(error), numpy.exp(-numpy.maximum(error, 0)), 0)


def _transition(chains: Chains, accepted: Array, noise: Array) -> Point:
    flipped = chains.current._replace(velocity=-chains.current.velocity)
    state = select(accepted, chains.proposal, flipped)
    return state._replace(velocity=PERSISTENCE * state.velocity + (1 - PERSISTENCE**2) ** 0.5 * noise)


def select(chosen: Any, first: Point, second: Point, numpy: Any = jnp) -> Point:
    """The first's rows where `chosen`, and otherwise the second's."""
    return Point._make(
        numpy.where(chosen[..., None] if a.ndim == 2 else chosen, a, b)
        for a, b in zip(first, second, strict=True)
    )
