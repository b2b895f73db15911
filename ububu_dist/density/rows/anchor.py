"""Finds points near the modes of a model with many rows, in a few passes over them.

The search starts on a small sample of rows, from several points. Newton's method on all the rows then
finishes each distinct mode. Coordinates that no row reads, such as the scale of some group effects, stay at
the model's
start: with that scale free, the posterior may have no useful mode.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize
from threadpoolctl import threadpool_limits

from ububu_dist.density.interface import ALONE
from ububu_dist.density.rows.graph import NoRows
from ububu_dist.density.rows.passes import Passes
from ububu_dist.density.rows.quadratic import Derivatives, Quadratic
from ububu_dist.density.rows.target import RowsTarget
from ububu_dist.density.starts import scattered
from ububu_dist.density.traced.gradient_check import near_start
from ububu_dist.density.traced.placement import on_host

_SAMPLE_ROWS, _STARTS, _MOST_MODES = 4096, 12, 3
_ITERATIONS = 300, 3000  # of L-BFGS: on the sample of rows, and on a quadratic
_USUAL_ITERATIONS = 40
_NOISE_SDS = 4.0  # a mode is dropped if the sample shows it to be lower by this many standard errors
_BARRIER, _LINE = 2.0, 8  # nats of the sample's likelihood between two modes, and the points that look for it
_MOST_PASSES = 40
_REACH = 0.5  # at first, the longest step in any coordinate, as a multiple of 1 + |x|


class Anchor(NamedTuple):
    x: np.ndarray  # near a mode
    theta: np.ndarray
    derivatives: Derivatives  # of all the rows, at `theta`
    potential: float


@np.errstate(all="ignore")
def find_anchors(passes: Passes, random: np.random.Generator) -> list[Anchor]:
    """Returns an anchor for each distinct mode that was found, the highest first.

    Raises:
        NoRows: The likelihood has no finite second derivatives, or Newton's method does not converge.
    """
    target = passes.target
    sample = _Subsample(target, random)
    others = itertools.islice(scattered(target, target.start, random), _STARTS - 1)
    starts = [target.start, *(() if target.model.well_behaved else others)]
    ends = sorted(map(sample.mode_from, starts), key=sample.potential)
    anchors = [_newton(passes, ends[at], sample.free) for at in sample.distinct(ends)[:_MOST_MODES]]
    anchors.sort(key=lambda anchor: anchor.potential)
    return [anchors[at] for at in sample.distinct([anchor.x for anchor in anchors])]


class _Subsample:
    """The posterior as a small, uniform sample of the rows estimates it.

    Attributes:
        free: For each coordinate, whether θ depends on it.
    """

    def __init__(self, target: RowsTarget, random: np.random.Generator) -> None:
        self._target, split = target, target.split
        rows = np.sort(random.choice(split.count, min(_SAMPLE_ROWS, split.count), replace=False))
        self._weight = weight = split.count / len(rows)

        def terms(theta: Array, block: Any, arrays: Any) -> Array:
            return split.terms(split.looked_up(theta, block), block, arrays)

        def evaluate(x: Array, block: Any, arrays: Any) -> tuple[Array, Array, Array]:
            """The potential, its gradient, and the gradient of an arbitrary weighted sum of θ."""
            (prior, theta), pull_back = jax.vjp(lambda at: split.shared(at, arrays), x)
            value, slope = jax.value_and_grad(split.total)(theta, block, weight, arrays)
            (of_theta,) = pull_back((0 * prior, jnp.sqrt(2.0 + jnp.arange(split.size))))
            return prior + value, *pull_back((jnp.ones_like(prior), slope)), of_theta

        effort = target.effort(ALONE * _STARTS * _USUAL_ITERATIONS / weight)
        self._evaluate, self._terms = effort.jit(evaluate), target.effort(0).jit(terms)
        with on_host():
            self._data = target.effort(0).jit(split.read)(rows, target.host_arrays()), target.host_arrays()
            points = target.start, *near_start(target)[0]
            self.free = np.any([self._evaluate(x, *self._data)[2] != 0 for x in points], axis=0)

    def potential(self, x: np.ndarray) -> float:
        with on_host():
            return float(np.fmin(self._evaluate(x, *self._data)[0], np.inf))

    def mode_from(self, start: np.ndarray) -> np.ndarray:
        start, reach = np.where(self.free, start, self._target.start), np.where(self.free, np.inf, 0)
        with on_host():
            return _minimise(lambda at: self._evaluate(at, *self._data)[:2], start, reach, _ITERATIONS[0])

    def distinct(self, points: Sequence[np.ndarray]) -> list[int]:
        """The index of the first point, and of each later one that is in a new mode and may be as high."""
        priors, thetas = self._target.shared_rows(np.array(points))
        terms, kept = self._terms_at(thetas) + priors[:, None] / self._target.split.count, [0]
        for at in range(1, len(points)):
            gaps = terms[at] - terms[0]
            rivals = gaps.sum() <= _BARRIER + _NOISE_SDS * np.sqrt(len(gaps)) * gaps.std()
            if rivals and all(self._parted(thetas[[at, other]], priors[[at, other]]) for other in kept):
                kept.append(at)
        return kept

    def _parted(self, thetas: np.ndarray, priors: np.ndarray) -> bool:
        """Whether the likelihood dips between two points. A ridge that curves in x is often straight in θ."""
        line = self._terms_at(np.linspace(thetas[0], thetas[1], _LINE)).sum(axis=1)
        line += np.linspace(priors[0], priors[1], _LINE) / self._weight
        return bool(line.max() > max(line[0], line[-1]) + _BARRIER)

    def _terms_at(self, thetas: np.ndarray) -> np.ndarray:
        with on_host():
            return np.fmin([self._terms(theta, *self._data) for theta in thetas], np.inf)


def _newton(passes: Passes, x: np.ndarray, free: np.ndarray) -> Anchor:
    """Step to the least value of the expansion, and expand again, until x is as near as a posterior draw."""
    target = passes.target

    def expanded(at: Array, anchor: Array, quadratic: Quadratic, level: Array, arrays: Any) -> Array:
        prior, theta = target.split.shared(at, arrays)
        return prior + quadratic(theta - anchor) - level

    def anchor_at(x: np.ndarray) -> Anchor:
        (prior,), (theta,) = target.shared_rows(x[None])
        found = passes.derivatives(theta)
        finite = np.isfinite(
            prior + found.value + found.slope.sum() + found.columns.sum() + found.entries.sum()
        )
        return Anchor(x, theta, found, prior + found.value if finite else np.inf)

    def best_step(here: Anchor, reach: float) -> tuple[np.ndarray, float]:
        """The step within the trust region that lowers the expansion most, and by how much."""
        with on_host():
            given = jax.device_put(
                (here.theta, here.derivatives.quadratic(), here.potential, target.host_arrays())
            )
            end = _minimise(
                lambda at: program(at, *given), here.x, free * reach * (1 + abs(here.x)), _ITERATIONS[1]
            )
            return end - here.x, -float(program(end, *given)[0])

    program = target.kept("expanded", lambda: target.effort(0).jit(jax.value_and_grad(expanded)))
    here, reach = anchor_at(x), _REACH
    if not np.isfinite(here.potential):
        raise NoRows("its likelihood, or a second derivative, is not finite near its mode")
    for _ in range(_MOST_PASSES):
        step, expected = best_step(here, reach)
        if expected < 1 + target.dimension / 2:
            return here
        there = anchor_at(here.x + step)
        # The usual rule for a trust region (Nocedal and Wright, 2006, algorithm 4.1).
        if (gain := here.potential - there.potential) < expected / 4:
            reach = np.max(np.abs(step) / (1 + np.abs(here.x))) / 4
        elif gain > 3 * expected / 4:
            reach *= 2
        here = there if gain > 0 else here
    raise NoRows("the search for its mode did not converge")


def _minimise(
    evaluate: Callable[[np.ndarray], Any], start: np.ndarray, reach: np.ndarray, iterations: int
) -> np.ndarray:
    """L-BFGS, within `reach` of the start in each coordinate. `evaluate` returns a value and its gradient."""
    first = float(evaluate(start)[0])

    def finite(x: np.ndarray) -> tuple[float, np.ndarray]:
        """A line search cannot interpolate back from infinity, so it is given a high value instead."""
        value, gradient = jax.device_get(evaluate(x))
        usable = -np.inf < value <= (ceiling := first + 1 + abs(first)) and np.isfinite(gradient).all()
        return (value, gradient) if usable else (ceiling, np.zeros(len(x)))

    if not np.isfinite(first):
        return start
    bounds = optimize.Bounds(start - reach, start + reach)
    options = {"maxiter": iterations, "maxcor": 30, "maxls": 60, "ftol": 1e-10}
    with threadpool_limits(1, "blas"):
        return optimize.minimize(finite, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
