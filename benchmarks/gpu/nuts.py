"""NumPyro's NUTS with vectorised chains, on the density that our own chains use."""

import time
from typing import NamedTuple

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import NUTS

from ububu_dist.base.compiling import Effort
from ububu_dist.base.layout import flat_names
from ububu_dist.density.traced.placement import to_device
from ububu_dist.density.traced.target import Target

_FEWEST_DRAWS = 10  # of a chain, for an ESS


class Draws(NamedTuple):
    values: np.ndarray  # [chains, draws, quantities]
    seconds: float  # of drawing them, without the warm-up or the compilation

    @property
    def worst_ess(self) -> float:
        """Of the quantities' means. NaN if the time ran out before there were enough draws."""
        if self.values.shape[1] < _FEWEST_DRAWS:
            return np.nan
        ess = effective_sample_size(self.values)  # negative where draws are so antithetic that it overshoots
        return float(np.where(ess > 0, ess, np.inf).min())


def nuts(
    target: Target,
    names: list[str],
    chains: int,
    warm_up: int,
    draws: int,
    seconds: float,
    dtype: str,
    near: np.ndarray | None = None,
) -> Draws:
    """Up to `draws` of the named quantities from each chain, for as long as these seconds allow in all.

    `near` holds rough draws from the posterior. They give the starts and the diagonal mass matrix, so that
    the warm-up need only find the step size.
    """
    columns = np.array([flat_names(target.layout).index(name) for name in names])
    with jax.enable_x64(dtype == "float64"), jax.default_matmul_precision("highest"):
        arrays = to_device(target.arrays, dtype)
        starts = target.start + np.random.default_rng(0).uniform(-0.1, 0.1, (chains, target.dimension))
        mass = {}
        if near is not None:
            starts = near[:chains]
            mass = {"inverse_mass_matrix": near.var(axis=0).astype(dtype), "adapt_mass_matrix": False}
        kernel = NUTS(potential_fn=lambda x: target.potential(x, arrays), **mass)
        keys = jax.random.split(jax.random.PRNGKey(0), chains)
        state = Effort.GPU.jit(lambda at: kernel.init(keys, warm_up, at, (), {}))(starts.astype(dtype))

        def outputs(x: jax.Array) -> jax.Array:
            return jax.numpy.concatenate([x[: target.reported_parameters], target.derived(x, arrays)])[
                columns
            ]

        @Effort.GPU.jit
        def step(before: NamedTuple) -> tuple[NamedTuple, jax.Array]:
            after = kernel.sample(before, (), {})
            return after, jax.vmap(outputs)(after.z)

        kept, deadline, began = [], np.inf, np.nan
        for done in range(warm_up + draws):
            state, values = step(state)
            values = np.asarray(values, np.float64)  # waits for the device
            if near is not None and done == warm_up - 1:
                # So short a warm-up leaves a few chains with a step that is always rejected.
                steps = np.asarray(state.adapt_state.step_size)
                capped = jax.numpy.asarray(np.minimum(steps, np.median(steps)))
                state = state._replace(adapt_state=state.adapt_state._replace(step_size=capped))
            now = time.perf_counter()
            deadline = min(deadline, now + seconds)
            kept, began = ([*kept, values], began) if done >= warm_up else ([], now)
            if now > deadline:
                break
    return Draws(np.reshape(kept, (-1, chains, len(names))).swapaxes(0, 1), now - began)
