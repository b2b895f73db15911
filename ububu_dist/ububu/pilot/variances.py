"""Measures each term's variance, and fits the control variates' coefficients, in a short three-level run."""

from typing import NamedTuple

import numpy as np

from ububu_dist.base.layout import Layout, unflatten
from ububu_dist.job.options import LadderSettings
from ububu_dist.ububu.multilevel.cross_check import WarmupEstimates
from ububu_dist.ububu.pilot import probes
from ububu_dist.ububu.pilot.context import Context

BLOCKS = 8
_WORTHWHILE = 0.8  # a control variate must bring the variance below this share
_TERM_WEIGHTS = np.array([1.0, 4.0, 16.0])  # roughly how much each term's variance will weigh in the run


class Variances(NamedTuple):
    estimates: WarmupEstimates  # of level 2. The errors allow for its bias, and are unknown for the sds.
    coefficients: np.ndarray  # [3, outputs]: b, c and e, as in `Readout`
    # [3, 2, outputs]: 1/ESS of one chain over one unit, for level 0, D_{0,1} and D_{1,2}; means, then sds
    relative: np.ndarray
    blocks: int  # the number of block averages behind each figure
    # [outputs]: every named array has the same total weight, so that a large array cannot hide a scalar
    weights: np.ndarray
    # [3, 1, outputs]: as `relative`, for the distribution function between the outermost listed quantiles
    of_quantiles: np.ndarray | None = None
    draws: np.ndarray | None = None  # of z at level 2, so with little step-size bias; only with quantiles
    rounding: float = 0.0  # the dtype's error in posterior sds, which does not fall with the level
    noise: float = (
        0.0  # the most that minibatches add to `relative`. At first it only halves with each level.
    )

    @property
    def pooled(self) -> np.ndarray:
        """The relative variance of each term: a weighted mean over outputs, so the worst count most."""
        return self.relative.mean(axis=1) @ self.weights

    @property
    def fall(self) -> float:
        """Var D_{0,1} / Var D_{1,2}. Infinite if the control variates leave only rounding error or noise."""
        _, coarse, fine = self.pooled
        return float(coarse / fine) if fine > max(10 * self.rounding, 1e-6) ** 2 + self.noise else np.inf

    @property
    def pooled_without_noise(self) -> np.ndarray:
        """As `pooled`, less the minibatches' part, which a shorter step would not reduce."""
        return np.maximum(self.pooled - self.noise * np.array([0, 1 / 2, 1 / 4]), 0)

    def scaled(self, factors: np.ndarray) -> "Variances":
        """Multiply each term's variances by its entry of `factors`."""
        of_quantiles = None if self.of_quantiles is None else self.of_quantiles * factors
        return self._replace(relative=self.relative * factors, of_quantiles=of_quantiles)

    def without(self, heavy: np.ndarray, near_bound: np.ndarray, layout: Layout) -> "Variances":
        """Ignore outputs that no run can estimate accurately relative to their sd, and tune for the rest.

        These are the outputs near a bound, and every array that has a heavy-tailed entry.
        """
        arrays = unflatten(layout, heavy).values()
        ignored = near_bound | np.concatenate([np.full(array.size, array.any()) for array in arrays])
        return self if ignored.all() else self._replace(relative=np.where(ignored, 0, self.relative))


def measure_variances(context: Context, settings: LadderSettings, chains: int) -> Variances:
    pieces = context.pieces(
        probes.trial, context.workers.keys(chains), settings=settings, sizing=context.sizing, blocks=BLOCKS
    )
    *summed, draws = zip(*pieces, strict=True)
    sums, products, shares = (np.sum(parts, axis=0) for parts in summed)
    count = chains * BLOCKS
    covariance = (products - sums[:, :, None] * sums[:, None] / count) / (count - 1)
    if settings.method.laplace_base and context.target.reports_parameters:
        covariance[0, ..., : context.target.dimension] = 0  # a closed-form level 0 has no variance
    whole = np.tensordot(_TERM_WEIGHTS, covariance, 1)

    # Statistics are vectors of weights on y, y², J g and (J z)(J g) - ‖J‖².
    y, square, gradient, product = np.eye(4)[:, :, None] * np.ones(context.target.output_count)
    finest = sums.sum(axis=0) / count
    variance = finest[1] - finest[0] ** 2
    # A constant that varies by rounding alone must not steer the tuning.
    variance[variance <= (16 * np.finfo(context.dtype).eps * context.readout.centre) ** 2] = 0
    variance[context.readout.constants] = 0
    b = _fit(whole, y, gradient, count)
    # The sd's error is that of (y - mean)², so its control variate is taken about the mean as well.
    # Centring at the mode would leave a term linear in y, which dominates on skewed posteriors.
    mean = finest[0] - b * finest[2]
    centred, control = square - 2 * mean * y, product - mean * gradient
    c = _fit(whole, centred, control, count)

    residuals = (y - b * gradient, centred - c * control)
    found = np.array([[_covariance(term, one, one) for one in residuals] for term in covariance])
    with np.errstate(all="ignore"):
        scale = np.stack([variance, 2 * variance**2]) / (settings.samples // BLOCKS)
        relative = np.where(scale > 0, np.maximum(found, 0) / scale, 0)
    sizes = np.array([block.size for block in context.target.layout if block.size])
    weights = np.repeat(1 / sizes / len(sizes), sizes)
    mcse = np.sqrt(np.maximum(found[:, 0], 0) / count).sum(axis=0) + np.abs(sums[2, 0]) / count
    estimates = WarmupEstimates(context.readout.centre + mean, mcse, np.sqrt(variance), np.nan * mcse)
    measured = Variances(estimates, np.stack([b, c, mean * (2 * b - c)]), relative, count, weights)
    if not settings.quantiles:
        return measured
    of_quantiles = _quantile_variances(context, settings, shares / count) * (settings.samples // BLOCKS)
    return measured._replace(of_quantiles=of_quantiles, draws=np.concatenate(draws, dtype=np.float64))


def _quantile_variances(context: Context, settings: LadderSettings, shares: np.ndarray) -> np.ndarray:
    """Each term's variance of the shares above the grid points, relative to that of an independent draw."""
    assert context.readout.grid is not None
    above, variances = shares[:, 0].sum(axis=0), np.maximum(shares[:, 1] - shares[:, 0] ** 2, 0)
    if settings.method.laplace_base:
        variances[0, :, : context.target.reported_parameters] = 0
    listed = (1 - above > settings.quantiles[0] / 2) & (above > (1 - settings.quantiles[-1]) / 2)
    listed &= ~context.readout.grid.discrete & ~context.readout.constants
    independent = np.sum(above * (1 - above), axis=0, where=listed)
    return (np.sum(variances, axis=1, where=listed) / np.where(independent > 0, independent, np.inf))[:, None]


def _fit(covariance: np.ndarray, statistic: np.ndarray, control: np.ndarray, count: int) -> np.ndarray:
    """The coefficient that minimises the variance, or 0 where the gain is not clear."""

    def left(coefficient: np.ndarray | float) -> np.ndarray:
        residual = statistic - coefficient * control
        return np.maximum(_covariance(covariance, residual, residual), 0)

    with np.errstate(all="ignore"):
        spread = _covariance(covariance, control, control)
        best = _covariance(covariance, statistic, control) / spread
        # 1 is right for a Gaussian, so a departure from it is shrunk by its own uncertainty.
        uncertainty = left(best) / spread / (count - 2)
        shrunk = 1 + (best - 1) * np.clip(np.nan_to_num(1 - 2 * uncertainty / (best - 1) ** 2), 0, 1)
        return np.where(left(shrunk) < _WORTHWHILE * left(0), shrunk, 0)


def _covariance(matrix: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ao,abo,bo->o", left, matrix, right)
