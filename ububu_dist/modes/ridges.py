"""Covers the thin ridges that lead away from some modes with further Gaussians.

A ridge with little mass may hold much of a variance, and chains go along it too seldom to measure that.
Once a stretch of it has a Gaussian, the warped density visits that stretch at every step.
"""

from collections.abc import Callable

import numpy as np

from ububu_dist.density.interface import LogDensity
from ububu_dist.modes.mode import SLIGHT_SHARE, Importance, Mode
from ububu_dist.modes.optimum import BARRIER, Optimum, barrier, curvatures
from ububu_dist.modes.relabelling import Labelling

_MOST_STRETCHES = 6  # each costs a gradient of the model at every step
_WORTHWHILE = 3.0  # the kurtosis of a Gaussian. A stretch that adds less is visited often enough.
_TRIED = 24  # points at which a Hessian is taken, for each stretch
_COVERED = 3.0  # in sds from a Gaussian's centre. A new one reaches back to it in as many of its own sds.


def stretches(density: LogDensity, modes: list[Mode], points: np.ndarray) -> list[Mode]:
    """Gaussians at some of `points`, each of which holds a share of some variance that no other covers.

    Each has the `labelling` of the mode that its ridge leads to.
    """
    found: list[Mode] = []
    potential, reported = density.evaluate_rows(points)[0], _squared_distance(density, modes)
    for _ in range(_MOST_STRETCHES):
        known = modes + found
        distances = np.array([each.distance(points) for each in known])
        nearest, gap = distances.argmin(axis=0), distances.min(axis=0)
        # A point's density times the fourth power of its distance says roughly what it would gain.
        scores = np.where(gap > _COVERED, 4 * np.log(modes[0].distance(points)) - potential, -np.inf)
        rows = _spread_out(points, scores, [known[at] for at in nearest])
        tried = [_at(density, points[row], potential[row], known[nearest[row]]) for row in rows]
        gains = [_added_kurtosis(each, known, reported(each.centre)) for each in tried]
        if max(gains, default=0) < _WORTHWHILE:
            break
        new = tried[int(np.argmax(gains))]
        joined = min(
            known,
            key=lambda each: (
                max(barrier(density, each.centre, new.centre), BARRIER),
                each.distance(new.centre),
            ),
        )
        found.append(new._replace(labelling=joined.labelling))
    return found


def _squared_distance(density: LogDensity, modes: list[Mode]) -> Callable[[np.ndarray], float]:
    """From a point to the greatest square of its outputs' distances from their means, in posterior sds."""
    values = np.array(
        [density.outputs(mode.some_draws())[:, ~density.probability_outputs()] for mode in modes]
    )
    weights = Importance.of(modes).weights
    mean = weights @ values.mean(axis=1)
    variance = weights @ ((values - mean) ** 2).mean(axis=1)

    def squared(x: np.ndarray) -> float:
        own = density.outputs(x[None])[0, ~density.probability_outputs()]
        return float(np.nan_to_num((own - mean) ** 2 / variance, posinf=0).max(initial=0))

    return squared


def _added_kurtosis(stretch: Mode, known: list[Mode], in_outputs: float) -> float:
    """The noise that visiting a stretch only by chance adds to a variance. It is 0 for a slight share.

    The long tail of a logit matters to no output, so the squared distance `in_outputs` limits the share.
    """
    weights, shares = Importance.of([stretch, *known])
    share = min(shares[0], weights[0] * in_outputs)
    return float(share**2 / weights[0]) if share > SLIGHT_SHARE else 0.0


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
