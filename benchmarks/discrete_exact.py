"""The posteriors of `discrete_models`, by sums in NumPy and importance sampling. They use no other sampler.

Each sum takes the continuous parameters by name, with a first axis of draws; the data; and `seen`, which is 0
for each row to leave out. It returns the log likelihood of each draw, and the probabilities of `z`.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

from benchmarks.discrete_models import CENTRES, LEVELS, MODELS, STAYING, VISITS, WIDE

Values = Mapping[str, np.ndarray]
Summed = tuple[np.ndarray, np.ndarray]

_AT_ONCE, _DEGREES, _STEP = 2000, 8, 1e-3  # draws; of the proposal's Student t; of a finite difference


def mixture(values: Values, y: np.ndarray, seen: Any = 1) -> Summed:
    return _rows(np.log(values["weights"])[:, None] + _emissions(values, y, seen))


def occupancy(values: Values, y: np.ndarray, seen: Any = 1) -> Summed:
    psi, p = values["psi"][:, None], values["p"][:, None]
    empty = np.log1p(-psi) + np.where(seen * y, -np.inf, 0)
    return _rows(np.stack([empty, np.log(psi) + seen * stats.binom.logpmf(y, VISITS, p)], axis=-1))


def markov(values: Values, y: np.ndarray, seen: Any = 1, ordered: bool = True) -> Summed:
    moves, emissions = values["moves"], np.moveaxis(_emissions(values, y, seen), 1, 0)
    tops = emissions.max(axis=-1, keepdims=True)
    emitted, ahead, filtered, total = (
        np.exp(emissions - tops),
        moves[:, 0] if ordered else 0.5,
        [],
        tops.sum(0),
    )
    for each in emitted:
        scale = np.sum(ahead * each, axis=-1, keepdims=True)
        filtered.append(ahead * each / scale)
        ahead, total = np.einsum("di,dij->dj", filtered[-1], moves), total + np.log(scale)
    smoothed = [filtered.pop()]
    for each in reversed(filtered):
        ratios = smoothed[-1] / np.einsum("di,dij->dj", each, moves)
        smoothed.append(each * np.einsum("dij,dj->di", moves, ratios))
    return total[:, 0], np.stack(smoothed[::-1], axis=1)


def change(values: Values, y: np.ndarray, seen: Any = 1) -> Summed:
    early, late = (seen * stats.poisson.logpmf(y, values[name][:, None]) for name in ("early", "late"))
    joint = late.sum(axis=1, keepdims=True) + np.cumsum(early - late, axis=1) - (early - late)
    return special.logsumexp(joint, axis=1) - np.log(len(y)), special.softmax(joint, axis=1)


def _emissions(values: Values, y: np.ndarray, seen: Any) -> np.ndarray:
    terms = stats.norm.logpdf(y[:, None], values["mu"][:, None], values["sigma"][:, None, None])
    return np.asarray(seen)[..., None] * terms


def _rows(joint: np.ndarray) -> Summed:
    totals = np.logaddexp.reduce(joint, axis=-1, keepdims=True)
    return totals.sum(axis=(1, 2)), np.exp(joint - totals)


class Prior(NamedTuple):
    """A parameter's prior, on a scale with no bounds."""

    free: Callable[[np.ndarray], np.ndarray]
    bound: Callable[[np.ndarray], np.ndarray]
    log_density: Callable[[np.ndarray], np.ndarray]  # at a bound value, with the Jacobian; by entry


class Exact(NamedTuple):
    summed: Callable[..., Summed]
    priors: dict[str, Prior]
    copies: int = 1  # the labellings that have the same density


def _normal(mean: Any, sd: float) -> Prior:
    return Prior(np.asarray, np.asarray, stats.norm(mean, sd).logpdf)


def _positive(law: Any) -> Prior:
    return Prior(np.log, np.exp, lambda value: law.logpdf(value) + np.log(value))


def _dirichlet(counts: np.ndarray) -> Prior:
    constant = special.gammaln(counts.sum(axis=-1)) - special.gammaln(counts).sum(axis=-1)
    return Prior(
        lambda value: np.log(value[..., 1:] / value[..., :1]),
        lambda free: special.softmax(np.insert(free, 0, 0, axis=-1), axis=-1),
        lambda value: constant + np.sum(counts * np.log(value), axis=-1),
    )


_UNIFORM = Prior(special.logit, special.expit, lambda value: np.log(value * (1 - value)))
_MIXTURE = {"weights": _dirichlet(np.full(3, 2.0)), "sigma": _positive(stats.lognorm(0.5))}
_MARKOV = {"moves": _dirichlet(STAYING), "sigma": _positive(stats.lognorm(0.5))}

EXACT = {
    "mixture": Exact(mixture, _MIXTURE | {"mu": _normal(CENTRES, 0.5)}),
    "occupancy": Exact(occupancy, {"psi": _UNIFORM, "p": _UNIFORM}),
    "hidden Markov": Exact(markov, _MARKOV | {"mu": _normal(LEVELS, 0.3)}),
    "change point": Exact(change, dict.fromkeys(("early", "late"), _positive(stats.expon()))),
    "unordered mixture": Exact(mixture, _MIXTURE | {"mu": _normal(0, WIDE)}, 6),
    "unordered hidden Markov": Exact(partial(markov, ordered=False), _MARKOV | {"mu": _normal(0, WIDE)}, 2),
}


def log_likelihood(name: str, values: Values, y: np.ndarray) -> np.ndarray:
    """The term of each row given the earlier ones, at one value of the parameters."""
    seen = np.tri(len(y) + 1, len(y), -1)
    repeated = {own: np.stack([each] * len(seen)) for own, each in values.items()}
    return np.diff(EXACT[name].summed(repeated, y, seen)[0])


def posterior(
    name: str, near: Values, y: np.ndarray | None = None, draws: int = 100_000
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The means of the parameters and of "P(z)", and the "log evidence"; and the standard errors of those.

    The means are for the labelling of the mode that is closest to `near`. The evidence counts every one.
    """
    (summed, priors, copies), y = EXACT[name], MODELS[name][0]() if y is None else y
    starts = [prior.free(np.asarray(near[own])) for own, prior in priors.items()]
    ends = np.cumsum([each.size for each in starts])[:-1]

    def evaluated(points: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        parts = zip(priors, np.split(points, ends, axis=1), starts, strict=True)
        values = {own: priors[own].bound(free.reshape(-1, *start.shape)) for own, free, start in parts}
        logs, probabilities = summed(values, y)
        for own, prior in priors.items():
            logs = logs + prior.log_density(values[own]).reshape(len(points), -1).sum(axis=1)
        return logs, values | {"P(z)": probabilities}

    proposal = _laplace(
        lambda points: evaluated(points)[0], np.concatenate([np.ravel(each) for each in starts])
    )
    rng, top = np.random.default_rng(0), evaluated(proposal.loc[None])[0][0] - proposal.logpdf(proposal.loc)
    batches = []
    for _ in range(draws // _AT_ONCE):
        logs, values = evaluated(points := proposal.rvs(_AT_ONCE, rng))
        weights = np.exp(logs - proposal.logpdf(points) - top) / _AT_ONCE
        batches.append(
            {own: np.tensordot(weights, each, 1) for own, each in values.items()} | {"": weights.sum()}
        )
    sums = {own: np.array([each[own] for each in batches]) for own in batches[0]}
    masses = sums.pop("")
    means = {own: each.sum(axis=0) / masses.sum() for own, each in sums.items()}
    errors = {own: stats.sem(each - np.multiply.outer(masses, means[own])) for own, each in sums.items()}
    means["log evidence"], errors["log evidence"] = top + np.log(copies * masses.mean()), stats.sem(masses)
    return means, {own: each / masses.mean() for own, each in errors.items()}


def _laplace(log_density: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> Any:
    """A Student t with the place and the curvature of the mode."""
    steps = _STEP * np.eye(len(start))

    def slopes(point: np.ndarray) -> np.ndarray:
        return np.subtract(*np.split(log_density(np.vstack([point - steps, point + steps])), 2)) / (2 * _STEP)

    mode = optimize.minimize(lambda point: -log_density(point[None])[0], start, jac=slopes, tol=1e-2).x
    hessian = np.array([slopes(mode + step) - slopes(mode - step) for step in steps]) / (2 * _STEP)
    return stats.multivariate_t(mode, np.linalg.inv((hessian + hessian.T) / 2), _DEGREES)
