"""The suite's posteriors in NumPyro, written plainly: hierarchies are centred unless their name says not."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, sample

import ububu_dist as ub
from benchmarks import posteriordb
from benchmarks.suite.posteriors import Posterior

Array = np.ndarray
_STEPS_A_YEAR = 4


def schools(y: Array, sigma: Array) -> None:
    population = dist.Normal(sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5)))
    sample("y", dist.Normal(sample("theta", population.expand(y.shape)), sigma), obs=y)


def surgical(r: Array, n: Array) -> None:
    mu, variance = sample("mu", dist.Normal(0, 1000)), sample("variance", dist.InverseGamma(0.001, 0.001))
    sample("r", dist.Binomial(n, logits=sample("b", dist.Normal(mu, variance**0.5).expand(r.shape))), obs=r)


def seeds(n: Array, trials: Array, x1: Array, x2: Array) -> None:
    fixed = sample("alpha", dist.Normal().expand([4])) @ jnp.stack([jnp.ones(len(n)), x1, x1 * x2, x2])
    plates = sample("c", dist.Normal(0, sample("sigma", dist.HalfCauchy(1))).expand(n.shape))
    sample("n", dist.Binomial(trials, logits=fixed + plates - plates.mean()), obs=n)


def _lines(group: Array, x: Array, y: Array, mu: Array, sigma: Array, groups: int, centred: bool) -> None:
    """An intercept and a slope for each group, numbered from 1."""
    if centred:
        alpha, beta = (
            sample(name, dist.Normal(mu[at], sigma[at]).expand([groups]))
            for at, name in enumerate(("alpha", "beta"))
        )
    else:
        z = sample("z", dist.Normal().expand([2, groups]))
        alpha, beta = (
            deterministic(name, mu[at] + sigma[at] * z[at]) for at, name in enumerate(("alpha", "beta"))
        )
    sample("y", dist.Normal(alpha[group - 1] + beta[group - 1] * x, sigma[2]), obs=y)


def rats(rat: Array, x: Array, y: Array) -> None:
    mu = sample("mu", dist.Normal(0, 100).expand([2]))
    sigma = sample("sigma", dist.ImproperUniform(dist.constraints.positive, (), (3,)))
    _lines(rat, x - 22, y, mu, sigma, 30, centred=True)


def radon(county: Array, floor: Array, y: Array, centred: bool = True) -> None:
    sigma, mu = sample("sigma", dist.HalfNormal(1).expand([3])), sample("mu", dist.Normal(0, 10).expand([2]))
    _lines(county, floor, y, mu, sigma, 85, centred)


def irt(y: Array) -> None:
    items, people = y.shape
    sigma, mu = sample("sigma", dist.HalfCauchy(2).expand([3])), sample("mu", dist.Normal(0, 5))
    ability = sample("theta", dist.Normal(0, sigma[0]).expand([people]))
    sharpness = sample("a", dist.LogNormal(0, sigma[1]).expand([items]))
    difficulty = sample("b", dist.Normal(mu, sigma[2]).expand([items]))
    sample("y", dist.Bernoulli(logits=sharpness[:, None] * (ability - difficulty[:, None])), obs=y)


def lynx_hare(years: Array, first: Array, pelts: Array) -> None:
    """By fixed Runge-Kutta steps, where the Stan program has its adaptive solver."""
    middle, width = jnp.array([[1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05]])
    theta = sample("theta", dist.TruncatedNormal(middle, width, low=0.0))
    initial = sample("z_init", dist.LogNormal(np.log(10), 1).expand([2]))
    sigma = sample("sigma", dist.LogNormal(-1, 1).expand([2]))

    def rates(z: jax.Array) -> jax.Array:
        return z * jnp.stack([theta[0] - theta[1] * z[1], theta[3] * z[0] - theta[2]])

    def advance(z: jax.Array, h: jax.Array) -> tuple[jax.Array, jax.Array]:
        slopes = [rates(z)]
        for share in (0.5, 0.5, 1):
            slopes.append(rates(z + share * h * slopes[-1]))
        return (z + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]),) * 2

    steps = jnp.repeat(jnp.diff(years, prepend=0.0) / _STEPS_A_YEAR, _STEPS_A_YEAR)
    yearly = jax.lax.scan(advance, initial, steps)[1][_STEPS_A_YEAR - 1 :: _STEPS_A_YEAR]
    sample("first", dist.LogNormal(jnp.log(initial), sigma), obs=first)
    sample("pelts", dist.LogNormal(jnp.log(yearly), sigma, validate_args=False), obs=pelts)


def gp_poisson(x: Array, k: Array) -> None:
    rho, alpha = sample("rho", dist.Gamma(25, 4)), sample("alpha", dist.HalfNormal(2))
    covariance = alpha**2 * jnp.exp(-0.5 * ((x[:, None] - x) / rho) ** 2) + 1e-10 * jnp.eye(len(x))
    f = deterministic("f", jnp.linalg.cholesky(covariance) @ sample("z", dist.Normal().expand(x.shape)))
    sample("k", dist.Poisson(jnp.exp(f)), obs=k)


_RADON = ("county", "floor_measure", "log_radon")
# Each model, and the keys of its arguments in the data.
_MODELS: dict[str, tuple[Callable[..., None], tuple[str, ...]]] = {
    "schools": (schools, ("y", "sigma")),
    "surgical": (surgical, ("r", "n")),
    "seeds": (seeds, ("n", "N", "x1", "x2")),
    "rats": (rats, ("rat", "x", "y")),
    "radon": (radon, _RADON),
    "radon-noncentred": (lambda *columns: radon(*columns, centred=False), _RADON),
    "irt": (irt, ("y",)),
    "lynx-hare": (lynx_hare, ("ts", "y_init", "y")),
    "gp-poisson": (gp_poisson, ("x", "k")),
}


def build(posterior: Posterior) -> ub.Model:
    if posterior.name in posteriordb.MODELS:
        return posteriordb.MODELS[posterior.name](posterior.data)
    model, keys = _MODELS[posterior.name]
    return ub.from_numpyro(model, *(np.array(posterior.data[key]) for key in keys))
