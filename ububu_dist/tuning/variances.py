"""The pilot's third stage: a short three-level run, for the control variates and each term's variance."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from ububu_dist.job import Settings
from ububu_dist.multilevel.moments import Moments, merge
from ububu_dist.tuning import probes
from ububu_dist.tuning.laboratory import Laboratory

BLOCKS = 8
_WORTHWHILE = 0.8  # a control variate must bring the variance below this share


class Variances(NamedTuple):
    """Arrays of [2, outputs] hold y's entry, then y²'s."""

    posterior_sd: np.ndarray  # [outputs]
    coefficients: np.ndarray  # [2, outputs]
    # [3, 2, outputs]: 1/ESS of one chain over one unit, for level 0, D_{0,1} and D_{1,2}
    relative: np.ndarray
    blocks: int  # the number of block averages behind each figure


def measure_variances(lab: Laboratory, settings: Settings, chains: int) -> Variances:
    pieces = lab.pieces(probes.trial, lab.keys(chains), settings=settings, sizing=lab.sizing, blocks=BLOCKS)
    lab.gradient_evaluations += sum(spent for _, spent in pieces)
    *terms, finest = (reduce(merge, group) for group in zip(*(moments for moments, _ in pieces), strict=True))

    first, second = finest.mean[0].reshape(2, -1)
    variance = second - first**2
    # A constant that varies by rounding alone must not steer the tuning.
    variance[variance <= (16 * np.finfo(lab.dtype).eps * lab.readout.centre) ** 2] = 0
    # How much each term will weigh in the run, roughly. A closed-form level 0 has no variance.
    weights = np.repeat([[1.0], [4.0], [16.0]], lab.target.outputs, axis=1)
    closed_form = settings.method.laplace_base * lab.target.reports_parameters * lab.target.dimension
    weights[0, :closed_form] = 0
    coefficients = _fit(terms, np.tile(weights, 2))

    residual = np.array([_residual(term, coefficients) / (term.size - 1) for term in terms]).reshape(3, 2, -1)
    residual[0, :, :closed_form] = 0
    with np.errstate(all="ignore"):
        scale = np.stack([variance, 2 * variance**2]) / (settings.samples // BLOCKS)
        relative = np.where(scale > 0, residual / scale, 0)
    return Variances(np.sqrt(variance), coefficients.reshape(2, -1), relative, finest.size)


def _fit(terms: list[Moments], weights: np.ndarray) -> np.ndarray:
    """The coefficient that minimises the whole estimator's variance, or 0 where the gain is not clear."""
    values = sum(weight * term.values for weight, term in zip(weights, terms, strict=True))
    whole = Moments(terms[0].size, np.asarray(values))
    with np.errstate(all="ignore"):
        best = whole.cross / whole.squares[1]
        # 1 is right for a Gaussian, so a departure from it is shrunk by its own uncertainty.
        uncertainty = _residual(whole, best) / whole.squares[1] / (whole.size - 2)
        shrunk = 1 + (best - 1) * np.clip(np.nan_to_num(1 - 2 * uncertainty / (best - 1) ** 2), 0, 1)
        return np.where(_residual(whole, shrunk) < _WORTHWHILE * whole.squares[0], shrunk, 0)


def _residual(term: Moments, coefficients: np.ndarray) -> np.ndarray:
    """The sum of squares of statistic - coefficient·control."""
    with np.errstate(all="ignore"):
        total = term.squares[0] - 2 * coefficients * term.cross + coefficients**2 * term.squares[1]
    return np.maximum(np.where(coefficients == 0, term.squares[0], total), 0)
