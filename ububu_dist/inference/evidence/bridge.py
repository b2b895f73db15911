"""A normalising constant by optimal bridge sampling (Bennett, 1976; Meng and Wong, 1996)."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, log_expit, logsumexp

from ububu_dist.mcmc.convergence import rank_r_hat


class Bridge(NamedTuple):
    log_constant: float
    mcse: float
    shared: float  # the effective number of draws where the two densities overlap, from the one with fewer
    r_hat: float  # of the ratios along the chains


def bridge(at_draws: np.ndarray, at_proposals: np.ndarray) -> Bridge:
    """From log ratios of the density to the proposal's, [replicates, draws], at each one's own draws.

    The error is by the delta method, from the spread of the replicates alone.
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
