"""A normalising constant by optimal bridge sampling (Bennett, 1976; Meng and Wong, 1996)."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, log_expit, logsumexp

from ububu_dist.mcmc.convergence import rank_r_hat


class Bridge(NamedTuple):
    """An estimate of the log normalising constant, with its standard error and two diagnostics."""

    log_constant: float
    mcse: float
    shared: float  # the effective number of draws in the region where the posterior and the proposal overlap
    r_hat: float  # the R-hat of the log ratios at the posterior draws


def bridge(at_draws: np.ndarray, at_proposals: np.ndarray) -> Bridge:
    """Estimate the log normalising constant of the posterior.

    Args:
        at_draws: The log of the unnormalised posterior density over the proposal's density, at draws from
            the posterior, [chains, draws]. The chains must be independent.
        at_proposals: The same log ratio at draws from the proposal, with the same shape.

    Returns:
        The estimate. Its standard error is by the delta method, and uses only the variance between chains.
    """
    finite = np.concatenate([each[np.isfinite(each)] for each in (at_draws, at_proposals)])
    if not np.isfinite(at_proposals).any():
        return Bridge(float(np.median(finite)), math.inf, 0.0, _r_hat(at_draws))

    def imbalance(value: float) -> float:
        return logsumexp(log_expit(at_proposals - value)) - logsumexp(log_expit(value - at_draws))

    margin = 1 + math.log(at_draws.size)
    found = brentq(imbalance, finite.min() - margin, finite.max() + margin, xtol=1e-10, maxiter=2000)
    terms = expit(at_proposals - found), expit(found - at_draws)
    slope = sum(np.mean(each * (1 - each)) for each in terms)
    spread = np.std(terms[0].mean(axis=1) - terms[1].mean(axis=1), ddof=1) / math.sqrt(len(at_draws))
    if not slope:
        return Bridge(found, math.inf, 0.0, _r_hat(at_draws))
    return Bridge(found, float(spread / slope), float(terms[0].sum()), _r_hat(at_draws))


def _r_hat(chains: np.ndarray) -> float:
    return float(np.nan_to_num(rank_r_hat(chains[..., None])[0], nan=1))
