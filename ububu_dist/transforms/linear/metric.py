"""The low-rank metric that minimises the Fisher divergence from a standard Gaussian.

Its covariance S solves S·Cov(g)·S = Cov(x), where g is the gradient, so it is exact for a Gaussian once the
draws span it (Seyboldt, Carlson and Carpenter, "Preconditioning Hamiltonian Monte Carlo by minimizing Fisher
divergence", the method of nutpie).
"""

import numpy as np
from scipy import linalg

from ububu_dist.transforms.linear.basic import LowRank

MOST_RANK = 100
_NOTABLE = 2.0  # a direction whose variance is within this factor of 1 is left out of the basis
# Of the eigenproblem, in a round and in the final fit. A larger one is solved in the span of some draws.
_MOST_DIMENSION = (500, 1000)
# Added to both covariances, so that directions with no draws stay unchanged. Squared in a full final fit.
_RIDGE = 1e-5
_MOST_GROWTH = 100.0  # of a scale over the draws' sd. Where the density is flat, the gradient sets no limit.
_LEAST_PRODUCT = 1 / 4  # of Var x · Var g, which is at least 1 for a smooth density (Cramér and Rao)


def diagonal(scale: np.ndarray) -> LowRank:
    return LowRank(scale, np.zeros((len(scale), 0)), np.zeros(0))


def fit_metric(
    x: np.ndarray, gradient: np.ndarray, scale: np.ndarray, rough: bool = False, final: bool = False
) -> LowRank:
    """Fit the metric to draws and their gradients, both [chains, draws, dimension].

    A coordinate that did not move keeps its `scale`. `rough` means that discontinuities or boundaries confine
    the draws without showing in the gradient. A `final` fit solves a larger eigenproblem, and in few
    dimensions keeps every direction, which then costs nothing and improves the control variates.
    """
    most, notable = _MOST_DIMENSION[final], 1 if final and len(scale) <= MOST_RANK else _NOTABLE
    # Centre each chain by itself, so that separate modes do not stretch the metric.
    x, gradient = (np.concatenate(each - each.mean(axis=1, keepdims=True)) for each in (x, gradient))
    sd, seen = x.std(axis=0), gradient.var(axis=0)
    unseen = np.where(rough & (sd > 0), np.maximum(_LEAST_PRODUCT / sd**2 - seen, 0), 0)
    found = np.minimum(np.sqrt(sd / np.sqrt(seen + unseen)), _MOST_GROWTH * sd)
    scale = np.where(np.isfinite(found) & (found > 0), found, scale)
    x, gradient, unseen, span = x / scale, gradient * scale, unseen * scale**2, None
    try:
        if len(scale) > min(most, 2 * len(x)):
            x, gradient = (each[:: -(-2 * len(each) // most)] for each in (x, gradient))
            span = linalg.qr(np.vstack([x, gradient]).T, mode="economic")[0]
            x, gradient = x @ span, gradient @ span
        ridge = _RIDGE**2 if final and span is None else _RIDGE
        unseen = np.diag(unseen) if span is None else span.T * unseen @ span
        variances, basis = _geometric_mean(_covariance(x, ridge), _covariance(gradient, ridge) + unseen)
    except (ValueError, linalg.LinAlgError):  # chains that are far from the posterior may overflow
        return diagonal(scale)
    if span is None and (usual := np.median(variances)) > 0:
        # One stiff direction shrinks all the scales. Undo that, or every other direction would need a column.
        scale, variances = scale * np.sqrt(usual), variances / usual
    sizes = np.nan_to_num(np.abs(np.log(variances)), posinf=0)
    kept = np.argsort(-sizes)[: min(MOST_RANK, np.sum(sizes > np.log(notable)))]
    return LowRank(scale, basis[:, kept] if span is None else span @ basis[:, kept], np.sqrt(variances[kept]))


def _covariance(centred: np.ndarray, ridge: float) -> np.ndarray:
    return centred.T @ centred / len(centred) + ridge * np.eye(centred.shape[1])


def _geometric_mean(of_draws: np.ndarray, of_gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of S."""
    factor = linalg.cholesky(of_gradients, lower=True)
    values, vectors = linalg.eigh(factor.T @ of_draws @ factor, driver="evd")
    root = linalg.solve_triangular(factor.T, vectors * np.maximum(values, _RIDGE**4) ** 0.25)
    return linalg.eigh(root @ root.T, driver="evd")
