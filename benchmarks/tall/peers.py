"""The time that NUTS would take to reach an ESS of 1,000: its number of gradients, times the cost of one.

Running it on all the rows would take hours. So its gradients are counted on our surrogate, which has the same
parameters and is within 0.01 nats of the posterior. Each choice here favours NUTS: it runs one chain, starts
in the posterior, and is charged nothing for compiling.
"""

import timeit
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.tall.models import Data, Tall
from ububu_dist.density.traced.target import Target
from ububu_dist.mcmc.convergence import effective_size

_ESS, _DRAWS, _NUMPYRO_WARM_UP = 1000, 3000, 500


class Cost(NamedTuple):
    gradients: float
    each: float  # seconds

    @property
    def seconds(self) -> float:
        return self.gradients * self.each

    def __str__(self) -> str:
        return f"{self.seconds:,.0f} s ({self.gradients:,.0f} × {1000 * self.each:.3g} ms)"


def numpyro_cost(model: Tall, data: Data, surrogate: Target, start: np.ndarray) -> Cost:
    """In NumPyro's default precision, float32."""
    from numpyro.infer import MCMC, NUTS
    from numpyro.infer.util import potential_energy

    with jax.enable_x64(True):
        kernel = NUTS(potential_fn=partial(surrogate.potential, arrays=surrogate.host_arrays()))
        mcmc = MCMC(kernel, num_warmup=_NUMPYRO_WARM_UP, num_samples=_DRAWS, progress_bar=False)
        mcmc.warmup(jax.random.key(1), init_params=start, extra_fields=["num_steps"], collect_warmup=True)
        warm_up = np.asarray(mcmc.get_extra_fields()["num_steps"])
        mcmc.run(jax.random.key(2), extra_fields=["num_steps"])
        steps, draws = np.asarray(mcmc.get_extra_fields()["num_steps"]), np.asarray(mcmc.get_samples())
    gradient = jax.jit(jax.value_and_grad(lambda at, given: potential_energy(model.numpyro, (), given, at)))
    at = jax.device_put((surrogate.params(start.astype(np.float32)), data))
    return Cost(_gradients(surrogate, warm_up, steps, draws), _least_seconds(lambda: gradient(*at)))


def nutpie_cost(model: Tall, data: Data, surrogate: Target, start: np.ndarray) -> Cost:
    """With the quicker of its two back ends for PyMC, which are Numba and JAX."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    def log_density(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = surrogate.evaluate(np.array(x))
        return -value, -gradient

    shapes = [np.dtype(float)], [start.shape], ["x"]
    compiled = from_pyfunc(
        len(start),
        lambda: log_density,
        lambda *_: lambda x: {"x": np.array(x)},
        *shapes,
        make_initial_point_fn=lambda _: start,
    )
    trace = nutpie.sample(compiled, draws=_DRAWS, chains=1, seed=1, progress_bar=False)
    warm_up, steps = (trace[group]["n_steps"].values for group in ("warmup_sample_stats", "sample_stats"))
    gradients = _gradients(surrogate, warm_up, steps, trace["posterior"]["x"].values[0])
    return Cost(gradients, _pymc_gradient_seconds(model.pymc(**data), surrogate.params(start)))


def _pymc_gradient_seconds(model: Any, params: dict[str, np.ndarray]) -> float:
    from pymc.sampling.jax import get_jaxified_logp

    values = [np.asarray(params[variable.name]) for variable in model.free_RVs]
    in_numba = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")
    in_numba.set_extra_values({})
    flat = np.concatenate([value.ravel() for value in values])
    with jax.enable_x64(True):
        in_jax = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))
        return min(_least_seconds(lambda: in_jax(values)), _least_seconds(lambda: in_numba(flat)))


def _gradients(surrogate: Target, warm_up: np.ndarray, steps: np.ndarray, draws: np.ndarray) -> float:
    """Until the worst ESS of any mean or sd, which is the one that we report, would reach its target."""
    values = surrogate.outputs(draws)
    worst = effective_size(np.hstack([values, (values - values.mean(axis=0)) ** 2])[None]).min()
    return warm_up.sum() + steps.sum() * _ESS / worst


def _least_seconds(call: Callable[[], Any]) -> float:
    return min(timeit.repeat(lambda: jax.block_until_ready(call()), number=1, repeat=10))
