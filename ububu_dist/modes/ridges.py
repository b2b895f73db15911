"""Covers the thin ridges that lead away from some modes with further Gaussians.

A ridge with little mass may hold much of a variance, and chains go along it too seldom to measure that.
Once a stretch of it has a Gaussian, the warped density visits that stretch at every step.
"""

import numpy as np

from ububu_dist.density.interface import LogDensity
from ububu_dist.modes.mode import SLIGHT_SHARE, Importance, Mode
from ububu_dist.modes.optimum import Optimum, curvatures
from ububu_dist.modes.relabelling import Labelling

_MOST_STRETCHES = 6  # each costs a gradient of the model at every step
_WORTHWHILE = 3.0  # the kurtosis of a Gaussian. A stretch that adds less is visited often enough.
_TRIED = 24  # points at which a Hessian is taken, for each stretch
_COVERED = 3.0  # in sds from a Gaussian's centre. A new one reaches back to it in as many of its own sds.


def stretches(density: LogDensity, modes: list[Mode], points: np.ndarray) -> list[Mode]:
    """Gaussians at some of `points`, each of which holds a share of some variance that no other covers."""
    found: list[Mode] = []
    potential = density.evaluate_rows(points)[0]
    for _ in range(_MOST_STRETCHES):
        known = modes + found
        distances = np.array([each.distance(points) for each in known])
        nearest, gap = distances.argmin(axis=0), distances.min(axis=0)
        # A point's density times the fourth power of its distance says roughly what it would gain.
        scores = np.where(gap > _COVERED, 4 * np.log(modes[0].distance(points)) - potential, -np.inf)
        rows = _spread_out(points, scores, [known[at] for at in nearest])
        tried = [_at(density, points[row], potential[row], known[nearest[row]]) for row in rows]
        gains = [_added_kurtosis(each, known) for each in tried]
        if max(gains, default=0) < _WORTHWHILE:
            break
        found.append(tried[int(np.argmax(gains))])
    return found


def _added_kurtosis(stretch: Mode, known: list[Mode]) -> float:
    """The noise that visiting a stretch only by chance adds to a variance. It is 0 for a slight share."""
    weights, shares = Importance.of([stretch, *known])
    return float(shares[0] ** 2 / weights[0]) if shares[0] > SLIGHT_SHARE else 0.0


def _spread_out(points: np.ndarray, scores: np.ndarray, nearest: list[Mode]) -> list[int]:
    """The rows of highest score, but no two that are close together."""
    rows, scores = list[int](), scores.copy()
    while len(rows) < _TRIED and np.isfinite(scores[row := int(scores.argmax())]):
        rows.append(row)
        scores[nearest[row]._replace(centre=points[row]).distance(points) < _COVERED] = -np.inf
    return rows


def _at(density: LogDensity, x: np.ndarray, potential: float, nearest: Mode) -> Mode:
    """The Laplace Gaussian at x, of limited length, since the density may be flat along the ridge."""
    values, vectors = curvatures(density, x, nearest.factor)
    factor = nearest.factor @ vectors / np.sqrt(np.maximum(values, (_COVERED / nearest.distance(x)) ** 2))
    return Mode.at_optimum(Labelling(Optimum(x, potential, factor, is_peak=False), []))
