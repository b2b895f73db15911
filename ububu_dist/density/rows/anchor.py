"""Finds points near the modes of a model with many rows, in a few passes over them.

The search starts on a small sample of rows, from several points. Newton's method on all the rows then finishes
each distinct mode. It maximises the likelihood alone, since a hierarchy's posterior may have no useful mode.
"""

import itertools
from collections.abc import Callable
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
from ububu_dist.density.traced.placement import on_host

_SAMPLE_ROWS, _STARTS, _MOST_MODES = 4096, 12, 3
_ITERATIONS = 300, 3000  # of L-BFGS: on the sample of rows, and on a quadratic
_NOISE_SDS = 4.0  # a mode is dropped if its likelihood on the sample is lower by this many standard errors
_BARRIER, _LINE = 2.0, 8  # nats of the sample's likelihood between two modes, and the points that look for it
_MOST_PASSES = 40
_REACH = 2.0  # the longest step in any coordinate, as a multiple of 1 + |x|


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
    sample = _Sample(passes.target, random)
    others = itertools.islice(scattered(passes.target, passes.target.start, random), _STARTS - 1)
    starts = [passes.target.start, *(() if passes.target.model.well_behaved else others)]
    ends = sample.distinct([sample.mode_from(start) for start in starts])[:_MOST_MODES]
    anchors = sorted((_newton(passes, x) for x in ends), key=lambda anchor: anchor.potential)
    kept = sample.distinct([anchor.x for anchor in anchors], in_order=True)
    return [anchor for anchor in anchors if any(anchor.x is x for x in kept)]


class _Sample:
    """The posterior given only a small, uniform sample of the rows."""

    def __init__(self, target: RowsTarget, random: np.random.Generator) -> None:
        self._target, split = target, target.split
        rows = np.sort(random.choice(split.count, min(_SAMPLE_ROWS, split.count), replace=False))

        def terms(theta: Array, block: Any, arrays: Any) -> Array:
            return split.terms(split.looked_up(theta, block), block, arrays)

        def evaluate(x: Array, block: Any, arrays: Any) -> tuple[Array, Array, Array]:
            """The potential, its gradient, and whether any row reads each coordinate."""
            (prior, theta), pull_back = jax.vjp(lambda at: split.shared(at, arrays), x)
            value, slope = jax.value_and_grad(split.total)(theta, block, 1.0, arrays)
            read = pull_back((0 * prior, jnp.sqrt(2.0 + jnp.arange(split.size))))[0] != 0
            return prior + value, pull_back((jnp.ones_like(prior), slope))[0], read

        effort = target.effort(ALONE * _STARTS * _ITERATIONS[0] * len(rows) / split.count)
        self._evaluate, self._terms = effort.jit(evaluate), target.effort(0).jit(terms)
        with on_host():
            self._data = target.effort(0).jit(split.read)(rows, target.host_arrays()), target.host_arrays()

    def mode_from(self, start: np.ndarray) -> np.ndarray:
        """A local mode. Coordinates that no row reads, such as a group scale, are put back to the model's start."""
        with on_host():
            x = _minimise(lambda at: self._evaluate(at, *self._data)[:2], start, _ITERATIONS[0])
            return np.where(self._evaluate(x, *self._data)[2], x, self._target.start)

    def distinct(self, points: list[np.ndarray], in_order: bool = False) -> list[np.ndarray]:
        """One point from each mode that may be the highest; the highest first, unless they are `in_order`."""
        thetas = self._target.shared_rows(np.array(points))[1]
        terms = self._terms_at(thetas)
        kept: list[int] = []
        for at in range(len(points)) if in_order else np.argsort(terms.sum(axis=1), kind="stable"):
            gaps = terms[at] - terms[kept[0] if kept else at]
            rivals = gaps.sum() <= _BARRIER + _NOISE_SDS * np.sqrt(len(gaps)) * gaps.std()
            if not kept or (rivals and all(self._parted(thetas[at], thetas[other]) for other in kept)):
                kept.append(at)
        return [points[at] for at in kept]

    def _parted(self, one: np.ndarray, other: np.ndarray) -> bool:
        line = self._terms_at(np.linspace(one, other, _LINE)).sum(axis=1)
        return bool(line.max() > max(line[0], line[-1]) + _BARRIER)

    def _terms_at(self, thetas: np.ndarray) -> np.ndarray:
        with on_host():
            return np.nan_to_num(
                [self._terms(theta, *self._data) for theta in thetas], nan=np.inf, posinf=np.inf
            )


def _newton(passes: Passes, x: np.ndarray) -> Anchor:
    """Step to the least value of the expansion, and expand again, until x is as near as a posterior draw."""
    target = passes.target

    def expanded(at: Array, theta: Array, quadratic: Quadratic, arrays: Any) -> Array:
        return quadratic._replace(value=0.0)(target.split.shared(at, arrays)[1] - theta)

    def anchor_at(x: np.ndarray) -> Anchor:
        (prior,), (theta,) = target.shared_rows(x[None])
        found = passes.derivatives(theta)
        finite = np.isfinite(found.slope.sum() + found.columns.sum() + found.tables.sum())
        return Anchor(x, theta, found, prior + found.value if finite else np.nan)

    program = target.kept("expanded", lambda: target.effort(0).jit(jax.value_and_grad(expanded)))
    here, step, reach = anchor_at(x), None, _REACH
    if not np.isfinite(here.potential):
        raise NoRows(
            "its likelihood, or a second derivative, is not finite where the search for a mode ended"
        )
    for _ in range(_MOST_PASSES):
        if step is None:
            with on_host():
                given = jax.device_put((here.theta, here.derivatives.quadratic(), target.host_arrays()))
                end = _minimise(
                    lambda at: program(at, *given), here.x, _ITERATIONS[1], reach * (1 + np.abs(here.x))
                )  # noqa: B023
                step, gain = end - here.x, -float(program(end, *given)[0])
        if gain < 1 + target.dimension / 2:
            return here
        there = anchor_at(here.x + step)
        if np.isfinite(there.potential) and there.derivatives.value < here.derivatives.value:
            here, step, reach = there, None, min(2 * reach, _REACH)
        else:
            step, gain, reach = step / 4, gain / 4, reach / 4
    raise NoRows("the search for the mode of its likelihood did not converge")


def _minimise(
    evaluate: Callable[[np.ndarray], Any], start: np.ndarray, iterations: int, reach: np.ndarray | None = None
) -> np.ndarray:
    """L-BFGS, within `reach` of the start if that is given. `evaluate` returns a value and its gradient."""
    first = float(evaluate(start)[0])

    def finite(x: np.ndarray) -> tuple[float, np.ndarray]:
        """A line search cannot interpolate back from infinity, so it is given a high value instead."""
        value, gradient = jax.device_get(evaluate(x))
        usable = value <= (ceiling := first + 1 + abs(first)) and np.isfinite(gradient).all()
        return (value, gradient) if usable else (ceiling, np.zeros(len(x)))

    if not np.isfinite(first):
        return start
    bounds = None if reach is None else optimize.Bounds(start - reach, start + reach)
    options = {"maxiter": iterations, "maxcor": 30, "maxls": 60, "ftol": 1e-10}
    with threadpool_limits(1, "blas"):
        return optimize.minimize(finite, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
