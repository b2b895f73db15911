"""Four models with a discrete parameter `z`, in NumPyro and PyMC, as tutorials write them and summed by hand.

A form that is summed by hand has its log likelihood in the term "y". The mixture and the hidden Markov model
also come unordered, with priors that do not tell their components apart.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import logsumexp
from numpyro.contrib.control_flow import scan

import ububu_dist as ub

VISITS = 4
CENTRES = np.array([-3.0, 0.0, 3.0])  # of the mixture's components
LEVELS = np.array([-1.0, 1.5])  # of the hidden states
WIDE = 3.0  # the prior sd of those, where they are unordered
STAYING = np.array([[8.0, 2.0], [2.0, 8.0]])


def mixture_data(rows: int = 300) -> np.ndarray:
    rng = np.random.default_rng(1)
    return rng.normal(CENTRES[rng.choice(3, rows, p=[0.3, 0.45, 0.25])], 0.8)


def occupancy_data(rows: int = 200) -> np.ndarray:
    rng = np.random.default_rng(2)
    return rng.binomial(VISITS, 0.35 * (rng.random(rows) < 0.6))


def markov_data(rows: int = 500) -> np.ndarray:
    rng = np.random.default_rng(3)
    return rng.normal(2.5 * (np.cumsum(rng.random(rows) < 0.1) % 2) - 1, 0.8)


def change_data(rows: int = 110) -> np.ndarray:
    return np.random.default_rng(4).poisson(np.where(np.arange(rows) < 0.4 * rows, 3.0, 1.0))


def _prior(means: np.ndarray, sd: float, ordered: bool) -> tuple[np.ndarray, float]:
    return (means, sd) if ordered else (0 * means, WIDE)


def numpyro_mixture(y: Any, by_hand: bool, ordered: bool = True) -> None:
    weights = numpyro.sample("weights", dist.Dirichlet(np.full(3, 2.0)))
    mu = numpyro.sample("mu", dist.Normal(*_prior(CENTRES, 0.5, ordered)))
    sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.5))
    if by_hand:
        return _numpyro_rows(jnp.log(weights) + dist.Normal(mu, sigma).log_prob(y[:, None]))
    with numpyro.plate("row", len(y)):
        z = numpyro.sample("z", dist.Categorical(weights), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(mu[z], sigma), obs=y)
    return None


def numpyro_occupancy(y: Any, by_hand: bool) -> None:
    psi, p = numpyro.sample("psi", dist.Beta(1, 1)), numpyro.sample("p", dist.Beta(1, 1))
    if by_hand:
        empty = jnp.where(y == 0, jnp.log1p(-psi), -jnp.inf)
        return _numpyro_rows(jnp.stack([empty, jnp.log(psi) + dist.Binomial(VISITS, p).log_prob(y)], axis=1))
    with numpyro.plate("site", len(y)):
        z = numpyro.sample("z", dist.Bernoulli(psi))
        numpyro.sample("y", dist.Binomial(VISITS, z * p), obs=y)
    return None


def numpyro_markov(y: Any, by_hand: bool, ordered: bool = True) -> None:
    moves = numpyro.sample("moves", dist.Dirichlet(STAYING))
    mu = numpyro.sample("mu", dist.Normal(*_prior(LEVELS, 0.3, ordered)))
    sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.5))
    # Unordered, the chain starts from a third state, which leads to each of the others equally often.
    start, table = (0, moves) if ordered else (2, jnp.vstack([moves, jnp.full(2, 0.5)]))

    def step(state: Any, seen: Any) -> tuple[Any, None]:
        state = numpyro.sample("z", dist.Categorical(table[state]))
        numpyro.sample("y", dist.Normal(mu[state], sigma), obs=seen)
        return state, None

    def forward(ahead: Any, emitted: Any) -> tuple[Any, Any]:
        total = logsumexp(ahead + emitted)
        return logsumexp((ahead + emitted - total)[:, None] + jnp.log(moves), axis=0), total

    if by_hand:
        emissions = dist.Normal(mu, sigma).log_prob(y[:, None])
        numpyro.factor("y", jax.lax.scan(forward, jnp.log(table[start]), emissions)[1])
    else:
        scan(step, start, y)


def numpyro_change(y: Any, by_hand: bool) -> None:
    early, late = numpyro.sample("early", dist.Exponential()), numpyro.sample("late", dist.Exponential())
    years = jnp.arange(len(y))
    if by_hand:
        terms = dist.Poisson(jnp.where(years < years[:, None], early, late)).log_prob(y)
        _numpyro_rows(terms.sum(axis=1) - np.log(len(y)))
    else:
        z = numpyro.sample("z", dist.DiscreteUniform(0, len(y) - 1))
        numpyro.sample("y", dist.Poisson(jnp.where(years < z, early, late)), obs=y)


def _numpyro_rows(joint: Any) -> None:
    numpyro.factor("y", logsumexp(joint, axis=-1))


def pymc_mixture(pm: Any, y: np.ndarray, by_hand: bool, ordered: bool = True) -> None:
    weights = pm.Dirichlet("weights", np.full(3, 2.0))
    mu, sigma = pm.Normal("mu", *_prior(CENTRES, 0.5, ordered)), pm.LogNormal("sigma", 0, 0.5)
    if by_hand:
        _pymc_rows(pm, pm.math.log(weights) + pm.logp(pm.Normal.dist(mu, sigma), y[:, None]))
    else:
        z = pm.Categorical("z", weights, shape=len(y))
        pm.Normal("y", mu[z], sigma, observed=y)


def pymc_occupancy(pm: Any, y: np.ndarray, by_hand: bool) -> None:
    psi, p = pm.Beta("psi", 1, 1), pm.Beta("p", 1, 1)
    if by_hand:
        empty = pm.math.log(1 - psi) + np.where(y == 0, 0, -1e3)
        occupied = pm.math.log(psi) + pm.logp(pm.Binomial.dist(VISITS, p), y)
        _pymc_rows(pm, pm.math.stack([empty, occupied], axis=1))
    else:
        z = pm.Bernoulli("z", psi, shape=len(y))
        pm.Binomial("y", VISITS, z * p, observed=y)


def pymc_markov(pm: Any, y: np.ndarray, by_hand: bool, ordered: bool = True) -> None:
    import pytensor

    moves = pm.Dirichlet("moves", STAYING)
    mu, sigma = pm.Normal("mu", *_prior(LEVELS, 0.3, ordered)), pm.LogNormal("sigma", 0, 0.5)
    first = moves[0] if ordered else np.full(2, 0.5)
    if not by_hand:
        from pymc_extras.distributions import DiscreteMarkovChain

        z = DiscreteMarkovChain("z", P=moves, init_dist=pm.Categorical.dist(first), shape=len(y))
        pm.Normal("y", mu[z], sigma, observed=y)
        return

    def step(emitted: Any, state: Any, logs: Any) -> Any:
        return pm.math.logsumexp(state[:, None] + logs, axis=0, keepdims=False) + emitted

    emissions = pm.logp(pm.Normal.dist(mu, sigma), y[:, None])
    start = pm.math.log(first) + emissions[0]
    forward = pytensor.scan(step, [emissions[1:]], [start], [pm.math.log(moves)], return_updates=False)
    pm.Potential("y", pm.math.logsumexp(forward[-1], keepdims=False))


def pymc_change(pm: Any, y: np.ndarray, by_hand: bool) -> None:
    early, late, years = pm.Exponential("early", 1), pm.Exponential("late", 1), np.arange(len(y))
    if by_hand:
        terms = pm.logp(pm.Poisson.dist(pm.math.switch(years < years[:, None], early, late)), y)
        _pymc_rows(pm, terms.sum(axis=1) - np.log(len(y)))
    else:
        z = pm.DiscreteUniform("z", 0, len(y) - 1)
        pm.Poisson("y", pm.math.switch(years < z, early, late), observed=y)


def _pymc_rows(pm: Any, joint: Any) -> None:
    pm.Potential("y", pm.math.logsumexp(joint, axis=-1, keepdims=False))


# The data, and the model in NumPyro and in PyMC
MODELS: dict[str, tuple[Callable[..., np.ndarray], Callable[..., None], Callable[..., None]]] = {
    "mixture": (mixture_data, numpyro_mixture, pymc_mixture),
    "occupancy": (occupancy_data, numpyro_occupancy, pymc_occupancy),
    "hidden Markov": (markov_data, numpyro_markov, pymc_markov),
    "change point": (change_data, numpyro_change, pymc_change),
    "unordered mixture": (
        mixture_data,
        partial(numpyro_mixture, ordered=False),
        partial(pymc_mixture, ordered=False),
    ),
    "unordered hidden Markov": (
        markov_data,
        partial(numpyro_markov, ordered=False),
        partial(pymc_markov, ordered=False),
    ),
}
LANGUAGES = ("NumPyro", "PyMC")


def build(name: str, language: str, by_hand: bool, y: np.ndarray | None = None) -> ub.Model:
    data, in_numpyro, in_pymc = MODELS[name]
    y = data() if y is None else y
    if language == "NumPyro":
        return ub.from_numpyro(in_numpyro, y, by_hand)
    import pymc

    with pymc.Model() as model:
        in_pymc(pymc, y, by_hand)
    return ub.from_pymc(model)
