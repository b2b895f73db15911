"""Simulation-based calibration of a hierarchy (Talts and others, 2018).

Each data set is drawn from the model's own prior. If the posteriors are right, then the true value of a
parameter falls equally often between each pair of neighbouring deciles of its posterior.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import ububu_dist as ub
from benchmarks.markdown import print_table

_GROUPS, _ROWS = 8, (20, 120)
_DECILES = np.arange(1, 10) / 10
_FALSE_ALARM = 0.01  # for the whole study
_CHECKED = ("mu", "tau", "sigma", "theta[0]")


def hierarchy(group: Any, y: Any) -> None:
    import numpyro
    import numpyro.distributions as dist

    mu, tau = numpyro.sample("mu", dist.Normal(0, 2)), numpyro.sample("tau", dist.HalfNormal(1))
    sigma = numpyro.sample("sigma", dist.LogNormal(0.7, 0.3))
    theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("z", dist.Normal().expand([_GROUPS])))
    numpyro.sample("y", dist.Normal(theta[group], sigma), obs=y)


def simulated(seed: int) -> tuple[dict[str, float], np.ndarray, np.ndarray]:
    """The true values, each row's group, and the data."""
    random = np.random.default_rng(seed)
    mu, tau, sigma = random.normal(0, 2), abs(random.normal()), random.lognormal(0.7, 0.3)
    theta, group = random.normal(mu, tau, _GROUPS), np.arange(random.integers(*_ROWS)) % _GROUPS
    truth = dict(zip(_CHECKED, (mu, tau, sigma, theta[0]), strict=True))
    return truth, group, random.normal(theta[group], sigma)


def model(seed: int) -> ub.Model:
    return ub.from_numpyro(hierarchy, *simulated(seed)[1:])


def study(groups: int = 1000, out: str | None = None) -> bool:
    fits = ub.estimate_many({seed: partial(model, seed) for seed in range(groups)}, out)
    counts, scores = np.zeros((len(_CHECKED), len(_DECILES) + 1), int), []
    for seed, result in fits.items():
        places, truth = (
            [result.names.index(name) for name in _CHECKED],
            np.array([*simulated(seed)[0].values()]),
        )
        below = np.sum([result.flat_quantile(p).value[places] < truth for p in _DECILES], axis=0)
        counts[np.arange(len(_CHECKED)), below] += 1
        scores.append((truth - result.estimates.mean[places]) / result.estimates.sd[places])
    chances = stats.chisquare(counts, axis=1).pvalue
    print_table(
        repr(fits),
        ["Quantity", "Counts between deciles", "p of uniformity", "Mean of z", "Mean of z²"],
        (
            [name, " ".join(map(str, own)), f"{p:.2f}", f"{z.mean():.2f}", f"{np.mean(z**2):.2f}"]
            for name, own, p, z in zip(_CHECKED, counts, chances, np.transpose(scores), strict=True)
        ),
    )
    print(f"\nThe fits took {sum(each.seconds.total for each in fits.values()):,.0f} s in all.")
    return bool(not fits.failures and chances.min() > _FALSE_ALARM / len(_CHECKED))
