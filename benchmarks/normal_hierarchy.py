"""A centred normal hierarchy with a known answer: given τ all else is Gaussian, which leaves one integral."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import ububu_dist as ub

MEAN_SD, SCALE_SD = 5.0, 2.0  # of the priors on μ and τ


def simulate(groups: int, noise: float, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Each group's estimate and its standard error, where τ = 1."""
    random = np.random.default_rng(seed)
    errors = noise * random.uniform(0.7, 1.3, groups)
    return 1 + random.standard_normal(groups) + errors * random.standard_normal(groups), errors


def in_numpyro(y: np.ndarray, errors: np.ndarray) -> ub.Model:
    def model(y: np.ndarray, errors: np.ndarray) -> None:
        mu = numpyro.sample("mu", dist.Normal(0, MEAN_SD))
        tau = numpyro.sample("tau", dist.HalfNormal(SCALE_SD))
        with numpyro.plate("group", len(y)):
            numpyro.sample("y", dist.Normal(numpyro.sample("theta", dist.Normal(mu, tau)), errors), obs=y)

    return ub.from_numpyro(model, y, errors)


def as_bare_density(y: np.ndarray, errors: np.ndarray) -> ub.Model:
    """On one flat vector, so that not even a name tells the groups from μ and log τ, which come last."""

    def logdensity(x: jnp.ndarray) -> jnp.ndarray:
        theta, mu, tau = x[:-2], x[-2], jnp.exp(x[-1])
        squares = jnp.sum(((theta - mu) / tau) ** 2 + ((y - theta) / errors) ** 2)
        return (1 - len(y)) * x[-1] - (squares + (mu / MEAN_SD) ** 2 + (tau / SCALE_SD) ** 2) / 2

    def observables(x: jnp.ndarray) -> dict[str, jnp.ndarray]:
        return {"mu": x[-2], "tau": jnp.exp(x[-1]), "log_tau": x[-1]}

    return ub.Model(logdensity, np.zeros(len(y) + 2), observables=observables)


def _given_tau(y: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, ...]:
    """A fine grid of log τ, its weights, and the mean and precision of μ at each."""
    log_tau = np.linspace(-30, 4, 17_001)
    tau = np.exp(log_tau)
    precision, weighted, squares, log_det = (np.zeros(len(tau)) for _ in range(4))
    for value, error in zip(y, errors, strict=True):
        own = 1 / (tau**2 + error**2)
        precision, weighted = precision + own, weighted + own * value
        squares, log_det = squares + own * value**2, log_det + np.log(own)
    precision += MEAN_SD**-2
    mu = weighted / precision
    log_mass = log_tau + (log_det - np.log(precision) - squares + mu * weighted - (tau / SCALE_SD) ** 2) / 2
    return log_tau, np.exp(log_mass - log_mass.max()), mu, precision


def tau_quantile(y: np.ndarray, errors: np.ndarray, p: float) -> float:
    log_tau, weights, _, _ = _given_tau(y, errors)
    return float(np.exp(np.interp(p * weights.sum(), np.cumsum(weights) - weights / 2, log_tau)))


def exact(y: np.ndarray, errors: np.ndarray) -> dict[str, tuple[float, float]]:
    """Means and sds, by the trapezoid rule in log τ."""
    log_tau, weights, mu, precision = _given_tau(y, errors)

    def moments(values: np.ndarray, variances: np.ndarray | float = 0.0) -> tuple[float, float]:
        mean = np.average(values, weights=weights)
        return mean, np.sqrt(np.average((values - mean) ** 2 + variances, weights=weights))

    return {"mu": moments(mu, 1 / precision), "tau": moments(np.exp(log_tau)), "log_tau": moments(log_tau)}


WEAK, STRONG = simulate(10, 2.0), simulate(10, 0.2)
