"""The arithmetic of one sweep. A table holds log densities as [combinations, steps, components].

The combinations are those of the values in the sweep's slots. See Rabiner (1989), "A tutorial on hidden
Markov models", for the forward and backward recursions.
"""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ububu_dist.frontends.discrete.sweeps import SumSweep

IMPOSSIBLE = -1e30  # in place of log(0), so that a sum over impossible values has a finite gradient


def combinations_of(sweep: SumSweep) -> np.ndarray:
    """The position of the value in each slot, [combinations, slots]."""
    return np.indices(sweep.sizes).reshape(len(sweep.sizes), -1).T


def table_of(sweep: SumSweep, terms: Mapping[str, Array], dtype: np.dtype) -> Array:
    """The table that adds each of the sweep's terms, [combinations, terms] by name, to its cell."""
    count, combinations = math.prod(sweep.shape), math.prod(sweep.sizes)
    table, scattered = jnp.zeros((combinations, count), dtype), []
    for name, each in terms.items():
        cells = sweep.terms[name].cells
        times = len(cells) // count
        # A scatter is slow, and the usual orders need none.
        if np.array_equal(cells, np.repeat(np.arange(count), times)):
            table += each.reshape(combinations, count, times).sum(axis=2)
        elif np.array_equal(cells, np.tile(np.arange(count), times)):
            table += each.reshape(combinations, times, count).sum(axis=1)
        else:
            scattered.append(name)
    if scattered:
        cells = np.concatenate([sweep.terms[name].cells for name in scattered])
        table = table.at[:, cells].add(jnp.concatenate([terms[name] for name in scattered], axis=1))
    return table.reshape(combinations, *sweep.shape)


def log_sums(sweep: SumSweep, table: Array) -> Array:
    """For each component, the log of the sum over its slots. Their total is too high by `sweep.excess`."""
    if len(slots := np.unique(sweep.freed).tolist()) > 1:
        last = _forward(sweep, table)[-1]
    elif slots:  # given the other slots, the steps are independent
        last = _log_sum_exp(table.reshape(*sweep.sizes, *sweep.shape), slots[0]).sum(axis=-2)
    else:
        last = table
    return _log_sum_exp(last.reshape(-1, sweep.shape[1]), 0)[0]


def marginals(sweep: SumSweep, table: Array) -> list[Array]:
    """For each slot, the probabilities of its values in each cell, [cells, values]."""
    joint = jax.grad(lambda each: log_sums(sweep, each).sum())(table).reshape(*sweep.sizes, -1)
    slots = range(len(sweep.sizes))
    found = [joint.sum(axis=[other for other in slots if other != slot]).T for slot in slots]
    return [each / each.sum(axis=1, keepdims=True) for each in found]  # rounding must not take one above 1


def joint_draw(sweep: SumSweep, table: Array, key: Array) -> Array:
    """One draw of the position of the value in each slot, [cells, slots], by sampling backwards."""
    states, combinations = _forward(sweep, table), jnp.asarray(combinations_of(sweep))
    keys = jax.random.split(key, len(states))

    def step(later: Array, own: Any) -> tuple[Array, Array]:
        state, freed, key = own
        agrees = (combinations[:, None] == later) | (freed[:, None] == np.arange(len(sweep.sizes)))
        drawn = combinations[jax.random.categorical(key, jnp.where(agrees.all(axis=-1), state, -jnp.inf), 0)]
        return drawn, drawn

    last = combinations[jax.random.categorical(keys[-1], states[-1], 0)]
    earlier = lax.scan(step, last, (states[:-1], sweep.freed, keys[:-1]), reverse=True)[1]
    return jnp.concatenate([earlier, last[None]]).reshape(-1, len(sweep.sizes))


def one_step_ahead(sweep: SumSweep, prior: Array, observed: Mapping[str, Array]) -> dict[str, Array]:
    """The log density of each observation, given those before it in its component.

    Args:
        sweep: The sweep.
        prior: The table of all the terms that are not in `observed`.
        observed: The terms of the observations, [combinations, terms] by name.
    """
    likelihood = table_of(sweep, observed, prior.dtype)
    states = _forward(sweep, prior + likelihood)
    entering = jax.vmap(lambda *each: _summed_out(sweep, *each))(states[:-1], sweep.freed)
    entering = jnp.concatenate([jnp.zeros_like(states[:1]), entering]) + _backward(sweep, prior)
    weights = (jnp.moveaxis(entering, 0, 1) + prior).reshape(len(prior), -1).T
    cells = np.concatenate([sweep.terms[name].cells for name in observed])
    order = np.argsort(cells, kind="stable")

    def step(carried: Array, own: Any) -> tuple[Array, Array]:
        is_first, cell, term = own
        before = jax.nn.log_softmax(jnp.where(is_first, weights[cell], carried))
        return before + term, _log_sum_exp(before + term, 0)[0]

    terms = jnp.concatenate(list(observed.values()), axis=1).T[order]
    found = lax.scan(step, weights[0], (np.diff(cells[order], prepend=-1) > 0, cells[order], terms))[1]
    ends = np.cumsum([each.shape[1] for each in observed.values()])
    return dict(zip(observed, jnp.split(found[np.argsort(order)], ends[:-1]), strict=True))


def _forward(sweep: SumSweep, table: Array) -> Array:
    """The sum over the entries that have left their slots, as [steps, combinations, components]."""

    def step(state: Array, own: Any) -> tuple[Array, Array]:
        state = _summed_out(sweep, state, own[0]) + own[1]
        return state, state

    steps = jnp.moveaxis(table, 1, 0)
    return jnp.concatenate([steps[:1], lax.scan(step, steps[0], (sweep.freed, steps[1:]))[1]])


def _backward(sweep: SumSweep, table: Array) -> Array:
    """As `_forward`, for the terms and entries of the later steps."""

    def step(state: Array, own: Any) -> tuple[Array, Array]:
        state = _summed_out(sweep, state + own[1], own[0])
        return state, state

    steps = jnp.moveaxis(table, 1, 0)
    last = jnp.zeros_like(steps[:1])
    return jnp.concatenate([lax.scan(step, last[0], (sweep.freed, steps[1:]), reverse=True)[1], last])


def _summed_out(sweep: SumSweep, state: Array, freed: Array) -> Array:
    """A state, [combinations, components], with each component's slot `freed` summed out and left empty."""
    whole, slots, found = state.reshape(*sweep.sizes, -1), np.unique(sweep.freed).tolist(), state
    # Exponentials are slow inside a loop, so the slots of one size are moved to the front and share one sum.
    for size in sorted({sweep.sizes[slot] for slot in slots}):
        moved = {slot: jnp.moveaxis(whole, slot, 0) for slot in slots if sweep.sizes[slot] == size}
        chosen, *others = (each.reshape(size, -1, state.shape[-1]) for each in moved.values())
        for slot, each in zip(list(moved)[1:], others, strict=True):
            chosen = jnp.where(freed == slot, each, chosen)
        total = jnp.broadcast_to(_log_sum_exp(chosen, 0), chosen.shape)
        for slot, each in moved.items():
            back = jnp.moveaxis(total.reshape(each.shape), 0, slot)
            found = jnp.where(freed == slot, back.reshape(state.shape), found)
    return found


def _log_sum_exp(values: Array, axis: int) -> Array:
    """It keeps the axis. It is cheaper than JAX's, since no value is infinite."""
    top = lax.stop_gradient(values).max(axis, keepdims=True)
    return top + jnp.log(jnp.exp(values - top).sum(axis, keepdims=True))
