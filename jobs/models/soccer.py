"""The paper's model of football scores in NumPyro, where the variance of a week's change may be unknown."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import ububu_dist as ub
from ububu_dist.data.matches import Matches, read_matches

PRIOR_VARIANCE = 10.0


def soccer(games: Matches, walk_variance: float | None) -> None:
    shape = len(games.teams), games.weeks
    if walk_variance is None:
        walk_variance = numpyro.deterministic(
            "walk_variance", numpyro.sample("walk_sd", dist.HalfNormal(0.5)) ** 2
        )
    attack = numpyro.sample("attack", dist.Normal(0, PRIOR_VARIANCE**0.5).expand(shape))
    defence = numpyro.sample("defence", dist.Normal(0, PRIOR_VARIANCE**0.5).expand(shape))

    # Each strength also walks from week to week. The second term keeps the product of the two normalised.
    changes = jnp.diff(jnp.concatenate([attack, defence]))
    eigenvalues = 2 - 2 * np.cos(np.pi * np.arange(games.weeks) / games.weeks)
    normaliser = len(changes) / 2 * jnp.log1p(PRIOR_VARIANCE * eigenvalues / walk_variance).sum()
    numpyro.factor("walk", normaliser - jnp.sum(changes**2) / (2 * walk_variance))

    for name, side, other in (("home_goals", games.home, games.away), ("away_goals", games.away, games.home)):
        rate = jax.nn.softplus(attack[side, games.week] + defence[other, games.week])
        numpyro.sample(name, dist.Poisson(rate), obs=getattr(games, name))


def build(table: str, walk_variance: float | None = None) -> ub.Model:
    return ub.from_numpyro(soccer, read_matches([table]), walk_variance)
