"""The peers, tuned by their own libraries, behind one interface. Their gradients come from autodiff."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

CORES = 2
_BATCH = 16  # chains per core, for the methods whose chains advance in step

Potential = Callable[[Any, Array], Array]  # of the operands and a position


class Peer(NamedTuple):
    states: Any  # [CORES, chains, ...]
    step: Callable[[Any, Array, Any], tuple[Any, Array]]  # (operands, key, state) to (state, gradients)
    read: Callable[[Any], tuple[Array, Array]]  # a state's position, and the gradient of U there
    burn_in: int  # steps still to be discarded


def nuts(potential: Potential, operands: Any, dimension: int, warm_up: int, whitened: bool) -> Peer:
    """NumPyro's kernel, a chain per core. It adapts in the burn-in; a mass matrix only if not whitened."""
    from numpyro.infer.hmc import hmc

    init, sample = hmc(potential_fn_gen=lambda operands: partial(potential, operands), algo="NUTS")

    def start(key: Array, operands: Any) -> Any:
        place, key = jax.random.split(key)
        shape = (dimension,)
        z = jax.random.normal(place, shape) if whitened else jax.random.uniform(place, shape, None, -2, 2)
        options = {"adapt_mass_matrix": not whitened, "trajectory_length": None}
        return init(z, warm_up, model_args=(operands,), rng_key=key, **options)

    def step(operands: Any, _key: Array, state: Any) -> tuple[Any, Array]:
        state = sample(state, model_args=(operands,))
        return state, state.num_steps

    states = jax.jit(jax.vmap(start, (0, None)))(jax.random.split(jax.random.PRNGKey(1), CORES), operands)
    return Peer(_by_core(states), step, lambda state: (state.z, state.z_grad), warm_up)


def mclmc(potential: Potential, operands: Any, dimension: int, warm_up: int) -> Peer:
    """BlackJAX's unadjusted sampler, tuned on one chain. It is biased."""
    import blackjax

    kernel = blackjax.mcmc.mclmc.build_kernel()
    place, start, tuning = jax.random.split(jax.random.key(1), 3)
    positions = jax.random.normal(place, (CORES * _BATCH, dimension))

    @jax.jit
    def tune(operands: Any) -> Any:
        density = _density(potential, operands)
        keys = jax.random.split(start, len(positions))
        states = jax.vmap(lambda z, key: blackjax.mcmc.mclmc.init(z, density, key))(positions, keys)
        first = jax.tree.map(lambda leaf: leaf[0], states)
        # Each of its three stages takes a tenth of the steps that it is told of.
        _, tuned, _ = blackjax.mclmc_find_L_and_step_size(
            kernel, 15 * warm_up, first, tuning, density, diagonal_preconditioning=False
        )
        return states, tuned

    states, tuned = tune(operands)

    def step(operands: Any, key: Array, state: Any) -> tuple[Any, Array]:
        density = _density(potential, operands)
        state, _ = kernel(key, state, density, tuned.inverse_mass_matrix, tuned.L, tuned.step_size)
        return state, jnp.int32(2)  # its integrator takes two gradients a step

    return Peer(_by_core(states), step, _read_blackjax, warm_up // 3)


def chees(potential: Potential, operands: Any, dimension: int, warm_up: int) -> Peer:
    """BlackJAX's jittered HMC, adapted over the whole ensemble."""
    import blackjax
    import optax

    place, tuning = jax.random.split(jax.random.key(1))
    positions = jax.random.normal(place, (CORES * _BATCH, dimension))
    functions: dict[str, Any] = {}

    @jax.jit
    def tune(operands: Any) -> Any:
        adaptation = blackjax.chees_adaptation(
            _density(potential, operands), len(positions), adaptation_info_fn=lambda *_: None
        )
        optimiser = optax.adam(0.25, b1=0, b2=0.95)
        (states, tuned), _ = adaptation.run(
            tuning, positions, dimension**-0.25, optimiser, warm_up, max_sampling_steps=10**7
        )
        functions.update({key: tuned.pop(key) for key in list(tuned) if callable(tuned[key])})
        return states, tuned

    states, tuned = tune(operands)

    def step(operands: Any, key: Array, state: Any) -> tuple[Any, Array]:
        sampler = blackjax.dynamic_hmc(_density(potential, operands), **tuned, **functions)
        state, info = sampler.step(key, state)
        return state, info.num_integration_steps

    return Peer(_by_core(states), step, _read_blackjax, warm_up // 10)


def _density(potential: Potential, operands: Any) -> Callable[[Array], Array]:
    return lambda z: -potential(operands, z)


def _read_blackjax(state: Any) -> tuple[Array, Array]:
    return state.position, -state.logdensity_grad


def _by_core(states: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.device_get(leaf).reshape(CORES, -1, *leaf.shape[1:]), states)
