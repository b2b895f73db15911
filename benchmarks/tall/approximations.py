"""Draws of the outputs from ADVI and from the Laplace Gaussian, and a reference by importance sampling."""

from typing import Any

import jax
import numpy as np
from scipy import stats
from scipy.special import softmax

import ububu_dist as ub
from benchmarks.gpu.problems import Known, weighted_moments
from benchmarks.tall.models import Data, Tall
from ububu_dist.base.layout import flat_names
from ububu_dist.density.interface import LogDensity
from ububu_dist.density.traced.target import Target
from ububu_dist.job.options import Estimator
from ububu_dist.transforms.linear.laplace import laplace_geometry

_DRAWS = 100_000  # from an approximation, so that their own noise does not show
_STEPS, _MINIBATCH, _RATES = 50_000, 1000, (0.02, 1e-4)  # of ADVI. Adam's rate falls from one to the other.
_AT_ONCE = 10  # points of the reference that share one reading of the data
_FEWEST_EFFECTIVE = 300  # points of a reference, by their weights
_FREEDOM = 50  # of the proposal for importance sampling


def advi(model: Tall, data: Data, density: LogDensity) -> np.ndarray:
    """NumPyro's mean-field guide, on minibatches. It runs for five times PyMC's default number of steps."""
    import numpyro
    from numpyro.infer import SVI, Trace_ELBO, autoguide

    def on_minibatch(whole: Data) -> None:
        chosen = jax.random.randint(numpyro.prng_key(), (_MINIBATCH,), 0, rows := len(whole["y"]))
        with _weighing("y", rows / _MINIBATCH):
            model.numpyro(**{name: array[chosen] for name, array in whole.items()})

    guide = autoguide.AutoNormal(on_minibatch, init_loc_fn=numpyro.infer.init_to_median)
    optimiser = numpyro.optim.Adam(lambda step: _RATES[0] * (_RATES[1] / _RATES[0]) ** (step / _STEPS))
    svi = SVI(on_minibatch, guide, optimiser, Trace_ELBO())
    fitted = svi.run(jax.random.key(1), _STEPS, jax.device_put(data), progress_bar=False).params
    mean, sd = (
        np.concatenate([np.ravel(fitted[f"{block.name}_auto_{part}"]) for block in density.parameters])
        for part in ("loc", "scale")
    )
    return density.outputs(np.random.default_rng(1).normal(mean, sd, (_DRAWS, len(mean))))


def _weighing(name: str, weight: float) -> Any:
    """A NumPyro handler that multiplies the log density of one site."""
    import numpyro

    def scale(site: dict) -> None:
        if site["name"] == name:
            site["scale"] = weight

    return numpyro.handlers.substitute(substitute_fn=scale)


def laplace(density: LogDensity, start: np.ndarray) -> np.ndarray:
    geometry = laplace_geometry(density, Estimator(precondition="dense"), start)
    z = np.random.default_rng(1).standard_normal((_DRAWS, density.dimension))
    return density.outputs(geometry.in_z(density)[1](z))


def reference(model: ub.Model, x: np.ndarray, count: int) -> dict[str, Known]:
    """Importance sampling from a Student's t fitted to the draws x. The weights use no surrogate.

    Empty if a few points take most of the weight, as in a hierarchy, since the errors then mean nothing.
    """
    target, proposal = Target(model), stats.multivariate_t(x.mean(axis=0), np.cov(x.T), _FREEDOM, seed=1)
    points, potential = proposal.rvs(count), jax.jit(jax.vmap(target.potential, (0, None)))
    potentials = [target.call(potential, some) for some in np.split(points, count // _AT_ONCE)]
    logs = -np.concatenate(potentials) - proposal.logpdf(points)
    if np.sum(softmax(logs) ** 2) > 1 / _FEWEST_EFFECTIVE:
        return {}
    return weighted_moments(flat_names(target.layout), target.outputs(points), logs)
