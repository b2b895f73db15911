"""Running a peer's chains on both cores for a given time, and cutting them into nearly independent blocks."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.peer.samplers import CORES, Peer
from ububu_dist.comparison.efficiency import Units
from ububu_dist.multilevel.records import Readout

_BLOCKS = 256  # over all chains, to begin with
_FEWEST_BLOCKS = 16
_BLOCK_ESS = 10  # blocks this long understate the error by about 5% at most, in the peer's favour

Observe = Callable[[Any, Array, Array], Array]  # (operands, position, gradient) to [2, outputs]


class Sampled(NamedTuple):
    blocks: np.ndarray  # averages, [blocks, chains, 2, outputs]
    gradients: float
    seconds: float


def sample(peer: Peer, observe: Observe, operands: Any, seconds: float) -> Sampled:
    chains = jax.tree.leaves(peer.states)[0].shape[1]

    def chain(operands: Any, steps: Array, key: Array, state: Any) -> Any:
        def turn(number: Array, carry: Any) -> Any:
            state, gradients = peer.step(operands, jax.random.fold_in(key, number), carry[0])
            return state, carry[1] + observe(operands, *peer.read(state)), carry[2] + gradients

        sums = jnp.zeros_like(observe(operands, *peer.read(state)))
        return jax.lax.fori_loop(0, steps, turn, (state, sums, jnp.zeros((), sums.dtype)))

    def core(operands: Any, steps: Array, seed: Array, states: Any) -> Any:
        keys = jax.random.split(jax.random.key(seed), chains)
        if chains > 1:
            return jax.vmap(chain, (None, None, 0, 0))(operands, steps, keys, states)
        # Under vmap, NUTS would run both sides of every branch.
        alone = chain(operands, steps, keys[0], jax.tree.map(lambda leaf: leaf[0], states))
        return jax.tree.map(lambda leaf: leaf[None], alone)

    program = jax.pmap(core)
    copies, states = jax.pmap(lambda *both: both, in_axes=(None, 0))(operands, peer.states)
    calls = 0

    def advance(steps: int) -> tuple[np.ndarray, float]:
        nonlocal states, calls
        calls += 1
        seeds = CORES * calls + np.arange(CORES)
        states, sums, gradients = program(copies, np.full(CORES, steps), seeds, states)
        return np.concatenate(np.asarray(sums, np.float64)) / steps, float(np.sum(np.asarray(gradients)))

    advance(max(peer.burn_in, 1))
    wanted = max(_BLOCKS // (CORES * chains), 8)
    steps = _steps_lasting(seconds / wanted, advance)
    began, found = time.monotonic(), []
    while time.monotonic() - began < seconds or len(found) < 4:
        found.append(advance(steps))
    elapsed = time.monotonic() - began
    blocks, gradients = zip(*found, strict=True)
    return Sampled(np.array(blocks), sum(gradients), elapsed)


def _steps_lasting(seconds: float, advance: Callable[[int], object]) -> int:
    advance(1)
    steps = 1
    while True:
        began = time.monotonic()
        advance(steps)
        if (elapsed := time.monotonic() - began) > min(seconds / 2, 0.1):
            return max(round(steps * seconds / elapsed), 1)
        steps *= 4


def batch_means(sampled: Sampled, readout: Readout) -> Units:
    """Join neighbouring blocks until each holds several effective samples, or is a whole chain."""
    blocks, chains = sampled.blocks.shape[:2]
    joined = 1
    while True:
        kept = blocks // joined
        averages = (
            sampled.blocks[: kept * joined].reshape(kept, joined, *sampled.blocks.shape[1:]).mean(axis=1)
        )
        gradients = sampled.gradients * joined / blocks / chains
        units = Units.of_chains(np.concatenate(averages.swapaxes(0, 1)), gradients, readout)
        found = units.estimates()
        poor = np.nanquantile(np.concatenate([found.ess, found.sd_ess]), 0.02)
        if poor >= _BLOCK_ESS * kept * chains or kept == 1 or kept // 2 * chains < _FEWEST_BLOCKS:
            return units
        joined = blocks // (kept // 2)
