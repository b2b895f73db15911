"""Five posteriors whose means and sds are known, made from this repository's own files."""

import csv
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

import ububu_dist as ub
from benchmarks.experiments.norm import norm_moments
from ububu_dist.frontends.catalog import build_model
from ububu_dist.job.file import load_job
from ububu_dist.job.specs import GaussianSpec

DIGITS_JOB = Path(__file__).parents[2] / "jobs" / "digits.toml"
DIGITS_REFERENCE = Path(__file__).with_name("digits.csv")  # `reference.py` writes it


class Known(NamedTuple):
    """A quantity's moments, with their own errors if they were found by sampling."""

    mean: float
    sd: float
    mcse: float = 0.0
    sd_mcse: float = 0.0


class Problem(NamedTuple):
    model: ub.Model
    known: dict[str, Known]
    target_ess: int  # for the whole benchmark. A quick one takes the default.

    def distance(self, result: ub.Result) -> float:
        """The greatest distance of a mean or an sd from its known value, in standard errors."""
        rows = [result.names.index(name) for name in self.known]
        found, (mean, sd, mcse, sd_mcse) = result.estimates, np.array(list(self.known.values())).T
        of_means = (found.mean[rows] - mean) / np.hypot(found.mcse[rows], mcse)
        of_sds = (found.sd[rows] - sd) / np.hypot(found.sd_mcse[rows], sd_mcse)
        return float(np.abs([of_means, of_sds]).max())


def digits_model() -> ub.Model:
    return build_model(load_job(DIGITS_JOB).model)


def digits(quick: bool) -> Problem:
    """Multinomial regression with 650 parameters, against a long run of NumPyro's NUTS."""
    with DIGITS_REFERENCE.open(newline="") as stream:
        known = {name: Known(*map(float, values)) for name, *values in list(csv.reader(stream))[1:]}
    return Problem(digits_model(), known, 10**6)


def hierarchy(quick: bool) -> Problem:
    """A centred normal hierarchy with weak data, and so a funnel, against quadrature."""
    from benchmarks.normal_hierarchy import WEAK, exact, in_numpyro

    known = {name: Known(*pair) for name, pair in exact(*WEAK).items() if name in ("mu", "tau")}
    return Problem(in_numpyro(*WEAK), known, 10**5)


def field(quick: bool) -> Problem:
    """A random walk seen through noise, against quadrature over its two scales."""
    from benchmarks.field_models import series

    model = series(length := 250 if quick else 2000)
    # Given the scales, the data are independent normals along the eigenvectors of the walk's covariance.
    times = np.arange(1, length + 1)
    spectrum, vectors = np.linalg.eigh(np.minimum.outer(times, times))
    y = vectors.T @ model.data[0]
    grid = np.meshgrid(np.linspace(0.02, 0.7, 171), np.linspace(0.6, 1.5, 91))
    step, noise = (each.reshape(-1, 1) for each in grid)
    variances = step**2 * spectrum + noise**2
    log_mass = (
        -(np.sum(np.log(variances) + y**2 / variances, axis=1) + step[:, 0] ** 2 + noise[:, 0] ** 2 / 4) / 2
    )
    weights = np.exp(log_mass - log_mass.max())

    def moments(means: np.ndarray, variances: np.ndarray | float = 0.0) -> Known:
        mean = np.average(means, weights=weights)
        return Known(mean, np.sqrt(np.average((means - mean) ** 2 + variances, weights=weights)))

    known, gains = (
        {"step": moments(step[:, 0]), "noise": moments(noise[:, 0])},
        step**2 * spectrum / variances,
    )
    for at in range(0, length, length // 10):
        known[f"x[{at}]"] = moments(gains @ (vectors[at] * y), (gains * noise**2) @ vectors[at] ** 2)
    return Problem(model, known, 10**4)


def gaussian(quick: bool) -> Problem:
    """The paper's Gaussian in 10,000 dimensions, against its closed form."""
    spec = GaussianSpec(kind="gaussian", dimension=1000 if quick else 10_000, condition_number=100)
    sds, (mean, variance) = np.linspace(1, spec.condition_number, spec.dimension) ** -0.5, norm_moments(spec)
    known = {f"x[{at}]": Known(0.0, sds[at]) for at in range(0, spec.dimension, spec.dimension // 20)}
    return Problem(build_model(spec), known | {"norm": Known(mean, variance**0.5)}, 10**5)


def clicks(quick: bool) -> Problem:
    """A logistic regression on a million rows, against importance sampling from its Laplace Gaussian."""
    import jax
    import jax.numpy as jnp

    from benchmarks.tall.models import clicks_data, clicks_in_numpyro

    data = clicks_data(10**5 if quick else 10**6)

    @jax.jit
    def potential(beta: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        logits = beta[0] + x @ beta[1:]
        return jnp.sum(jnp.logaddexp(0, logits) - y * logits) + (beta[0] ** 2 / 25 + beta[1:] @ beta[1:]) / 2

    with jax.enable_x64(True):
        rows, mode = (jnp.asarray(data["x"], float), jnp.asarray(data["y"], float)), np.zeros(31)
        derivatives = jax.jit(lambda *at: (jax.hessian(potential)(*at), jax.grad(potential)(*at)))
        for _ in range(10):
            hessian, gradient = derivatives(mode, *rows)
            mode = mode - np.linalg.solve(hessian, gradient)
        z = np.random.default_rng(1).standard_normal((1000 if quick else 20_000, 31))
        points = mode + z @ np.linalg.cholesky(np.linalg.inv(hessian)).T
        logs = (z**2).sum(axis=1) / 2 - np.array([potential(point, *rows) for point in points])
    names = ["intercept", *(f"slopes[{at}]" for at in range(30))]
    return Problem(ub.from_numpyro(clicks_in_numpyro, **data), weighted_moments(names, points, logs), 10**6)


def weighted_moments(names: Sequence[str], values: np.ndarray, log_weights: np.ndarray) -> dict[str, Known]:
    """From independent draws, [draws, quantities], with importance weights."""
    weights = softmax(log_weights)
    squares = (values - (mean := weights @ values)) ** 2
    sd = np.sqrt(weights @ squares)
    errors = np.sqrt(weights**2 @ squares), np.sqrt(weights**2 @ (squares - sd**2) ** 2) / (2 * sd)
    return dict(zip(names, map(Known, mean, sd, *errors), strict=True))


PROBLEMS: dict[str, Callable[[bool], Problem]] = {
    each.__name__: each for each in (digits, hierarchy, field, gaussian, clicks)
}
