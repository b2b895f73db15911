"""A target evaluated by this process in float64, from NumPy to NumPy, for the set-up."""

import math
import time
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ububu_dist.base.compiling import Effort
from ububu_dist.density.traced.flat import FlatModel
from ububu_dist.density.traced.operations import Operations, count_operations
from ububu_dist.density.traced.placement import on_host, to_device
from ububu_dist.density.traced.primitive import Shortcut
from ububu_dist.density.traced.tracing import Trace
from ububu_dist.density.user_code import blaming_user

_FIRST_SECANT, _SECANT_SDS = 1e-3, 0.05  # relative to x; and the aim, in conditional sds
_SECANTS, _MOST_RESCALING = 4, 100.0
_CALL, _ALONE = 1e-4, 8.0  # seconds to call JAX; and the factor on a count, which is for batches in float32
_TIMINGS, _TIMING_SECONDS = (5, 200), 0.05  # the least of many is steady, where they are quick
_BATCH_GAIN = 4.0  # a chain in a batch costs this much less than one alone: 3 to 40 times, for small solvers
# What a set-up takes, roughly: gradients; outputs, or a well-behaved model's gradients; and Hessians.
_CALLS, _FEW_CALLS, _HESSIANS = 3000, 500, 400
ROWS = 8  # points at once: one shape, so one compilation
_ROW_CALLS = 100_000  # roughly what a warm-up takes
_ROW, _ROW_COORDINATE = 1e-5, 4e-8  # seconds: a row's share of a call, and NumPy's work on each coordinate
_CACHE_ELEMENTS = 1 << 16  # of the largest array. With all rows at once, a large model is 8 times slower.
_FACTORISING = 3e-11  # seconds, per cubed dimension
_COUNT_MARGIN = 4.0  # so that a busy machine does not bring the clock in


def in_rows(function: Callable[[np.ndarray], Any], points: np.ndarray, width: int = ROWS) -> list[np.ndarray]:
    """Each array that the function gives, from calls with exactly `width` rows."""
    count = len(points)
    if count == width:
        return [np.asarray(part) for part in function(points)]
    pieces = [
        function(points[np.minimum(np.arange(at, at + width), count - 1)]) for at in range(0, count, width)
    ]
    return [np.concatenate(parts)[:count] for parts in zip(*pieces, strict=True)]


class HostTarget:
    def __init__(self, target: FlatModel, shortcuts: bool = True) -> None:
        """The model's `shortcuts` hold only in its own coordinates."""
        self.target = target
        self.gradient_evaluations = 0
        self._programs: dict[str, Any] = {}
        self._typical: np.ndarray | None = None
        own = shortcuts and target.model.gradient is None
        self._density_shortcut, self._output_shortcut = (
            getattr(function, "shortcut", None) if own else None
            for function in (target.model.logdensity, target.model.observables)
        )

    def share_code(self, programs: dict[str, Any]) -> None:
        """With other hosts whose targets differ only in their arrays."""
        self._programs = programs

    def effort(self, calls: float, each: float = 0.0) -> Effort:
        """For a program that takes so many gradients in all, and `each` seconds with each."""
        return self._effort(calls * (self._counted.seconds + each))

    def _effort(self, seconds: float) -> Effort:
        """No count shows how long a solver's loop is."""
        effort = Effort.worth(seconds)
        return (
            Effort.SOME
            if effort is Effort.LEAST and self.target.solves and not self.target.native
            else effort
        )

    def output_effort(self, calls: float, each: float = 0.0) -> Effort:
        """Likewise, for the derived outputs."""
        return self._effort(calls * (self._counted_outputs.seconds + each))

    @property
    def _calls(self) -> float:
        return _ALONE * (_FEW_CALLS if self.target.model.well_behaved else _CALLS)

    @cached_property
    def _evaluate(self) -> Callable[..., Any]:
        return self.effort(self._calls).jit(self.target.potential_and_gradient)

    @cached_property
    def _derived(self) -> Callable[..., Any]:
        return self.output_effort(_ALONE * _FEW_CALLS).jit(self.target.derived)

    @property
    def _evaluate_rows(self) -> Callable[..., Any]:
        if "rows" not in self._programs:
            self._programs["rows"] = self.effort(_ROW_CALLS).jit(
                self.by_rows(self.target.potential_and_gradient)
            )
        return self._programs["rows"]

    @cached_property
    def _derived_rows(self) -> Callable[..., Any]:
        return self.output_effort(_ALONE * _FEW_CALLS).jit(self.by_rows(self.target.derived))

    def lanes(self, most: int) -> int:
        """How many points to compute side by side."""
        if self._counted.shared >= most * self._counted.footprint:  # they should read those matrices together
            return most
        fitting = _CACHE_ELEMENTS // max(self._counted.footprint, 3 * self.target.dimension)
        return 1 << (int(np.clip(fitting, 1, most)).bit_length() - 1)

    def by_rows(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A JAX function of one point and some shared arguments, for a row per point."""

        def mapped(points: jax.Array, *shared: Any) -> Any:
            if (lanes := self.lanes(len(points))) == len(points) or self.target.native:
                return jax.vmap(lambda point: function(point, *shared))(points)
            return jax.lax.map(lambda point: function(point, *shared), points, batch_size=lanes)

        return mapped

    @cached_property
    def _priors(self) -> Callable[..., Any]:
        return self.effort(_ALONE * _FEW_CALLS).jit(self.target.priors)

    @cached_property
    def _curvature(self) -> Callable[..., Any]:
        products = jax.vmap(self._hessian_product, (None, 0, None))
        return self.effort(_HESSIANS * self.target.dimension).jit(products)

    @cached_property
    def arrays(self) -> Any:
        with on_host():
            return to_device(self.target.arrays, np.float64)

    @cached_property
    def _counted(self) -> Operations:
        return count_operations(self.target.gradient, self.target.origin, self.target.arrays)

    @cached_property
    def _counted_outputs(self) -> Operations:
        return count_operations(self.target.derived, self.target.origin, self.target.arrays)

    @property
    def gradient_cost(self) -> Operations:
        return self._counted._replace(seconds=self._counted.seconds + self.uncounted_seconds)

    @property
    def call_seconds(self) -> float:
        """Roughly, of one `evaluate`: a single point, in float64."""
        if self._density_shortcut:
            return 2 * self.row_seconds
        return self.counted_call_seconds + _BATCH_GAIN * self.uncounted_seconds

    @property
    def row_seconds(self) -> float:
        """Roughly, of one row of `evaluate_rows`, with a chain's own work on it."""
        return 2 * self.gradient_cost.seconds + _ROW + _ROW_COORDINATE * self.target.dimension

    @property
    def hessian_seconds(self) -> float:
        """Roughly, to compute and factorise one."""
        dimension = self.target.dimension
        product = 4 * self.call_seconds if self.target.opaque else _ALONE * self.gradient_cost.seconds
        return _CALL + dimension * product + _FACTORISING * dimension**3

    @property
    def counted_call_seconds(self) -> float:
        """The part of that which is known before a start is."""
        return _CALL + _ALONE * self._counted.seconds

    @cached_property
    def uncounted_seconds(self) -> float:
        """Of a gradient, if its callbacks or solvers take far longer than their count allows for."""
        return self._timed(self._evaluate, self._counted, self._density_shortcut)

    @cached_property
    def uncounted_output_seconds(self) -> float:
        """Likewise, of the derived outputs."""
        target = self.target
        if not target.opaque or not target.derived_outputs:
            return 0.0
        return self._timed(self._derived, self._counted_outputs, self._output_shortcut)

    def time_at(self, x: np.ndarray) -> None:
        """A solver's cost in the posterior may be far from its cost at the start."""
        self._typical = x
        for name in ("uncounted_seconds", "uncounted_output_seconds"):
            vars(self).pop(name, None)

    def _timed(self, function: Callable[..., Any], counted: Operations, shortcut: Shortcut | None) -> float:
        """This is the one use of a clock in a plan. It is rounded coarsely, so that plans seldom differ."""
        target, first = self.target, time.perf_counter()
        if not target.opaque:
            return 0.0
        x, timings = target.start if self._typical is None else self._typical, list[float]()
        while len(timings) < _TIMINGS[time.perf_counter() < first + _TIMING_SECONDS]:
            before, began = target.callbacks.seconds, time.perf_counter()
            if shortcut:
                shortcut(np.tile(x, (ROWS, 1)), target.callbacks)
                timings.append((time.perf_counter() - began) / ROWS / 2)
                continue
            self.call(function, x)
            total, in_callbacks = time.perf_counter() - began, target.callbacks.seconds - before
            in_jax = 0 if target.native else max(total - in_callbacks - _CALL, 0)
            timings.append((in_callbacks + in_jax / _BATCH_GAIN) / 2)  # as if in float32
        timed = min(timings)
        return 4.0 ** round(math.log(timed, 4)) if timed > _COUNT_MARGIN * counted.seconds else 0.0

    def evaluate_many(self, x: np.ndarray) -> list[np.ndarray]:
        """As `evaluate_rows`, by whichever program is compiled already."""
        if "rows" in self._programs:
            return self.evaluate_rows(x)
        return [np.array(part) for part in zip(*map(self.evaluate, x), strict=True)]

    def release(self) -> None:
        """Drop this process's second copy of the data."""
        vars(self).pop("arrays", None)

    def trace(self, function: Callable[..., Any]) -> Trace:
        with on_host():
            return Trace.of(function, self.target.origin, self.arrays)

    def call(self, function: Callable[..., Any], x: np.ndarray) -> Any:
        with on_host(), blaming_user("The model"):
            return jax.tree.map(np.asarray, function(x, self.arrays))

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """U and its gradient."""
        if self._density_shortcut:
            (value,), (gradient,) = self.evaluate_rows(x[None])
            return float(value), gradient
        self.gradient_evaluations += 1
        value, gradient = self.call(self._evaluate, x)
        return float(value), gradient

    def evaluate_rows(self, x: np.ndarray) -> list[np.ndarray]:
        self.gradient_evaluations += len(x)
        if self._density_shortcut:
            found = -self._density_shortcut(x, self.target.callbacks)
            return [found[:, 0], found[:, 1:]]
        with on_host(), blaming_user("The model"):
            return in_rows(lambda rows: self._evaluate_rows(rows, self.arrays), x)

    def outputs(self, x: np.ndarray) -> np.ndarray:
        """All of them, for each row of x."""
        parts = [x[:, : self.target.reported_parameters]]
        if self._output_shortcut:
            parts.append(self._output_shortcut(x, self.target.callbacks))
        elif self.target.derived_outputs:
            with on_host(), blaming_user("The model"):
                parts += in_rows(lambda rows: [self._derived_rows(rows, self.arrays)], x)
        return np.hstack(parts)

    def derived(self, x: np.ndarray) -> np.ndarray:
        return self.outputs(x[None])[0, self.target.reported_parameters :]

    def priors(self, x: np.ndarray) -> np.ndarray:
        """The locations, then the scales."""
        return np.array(self.call(self._priors, x))

    def curvature(self, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The Hessian of U at x, times each row of `directions`."""
        if not self._twice_differentiable:
            return np.array([self._secant(x, direction) for direction in directions])
        self.gradient_evaluations += 2 * len(directions)
        return self.call(lambda at, arrays: self._curvature(at, directions, arrays), x)

    @cached_property
    def _twice_differentiable(self) -> bool:
        with on_host():
            return not self.target.opaque and self.trace(self.target.gradient).has_forward_mode

    def _hessian_product(self, x: jax.Array, direction: jax.Array, arrays: Any) -> jax.Array:
        return jax.jvp(lambda at: self.target.gradient(at, arrays), (x,), (direction,))[1]

    def _secant(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """A central difference of the gradient, over a span that a solver's noise does not swamp."""
        step = _FIRST_SECANT * (1 + np.abs(x) @ np.abs(direction) / np.abs(direction).sum())
        step /= np.abs(direction).max()
        product = np.full(len(x), np.nan)
        for _ in range(_SECANTS):
            change = self.evaluate(x + step * direction)[1] - self.evaluate(x - step * direction)[1]
            if not np.isfinite(change).all():
                step /= _MOST_RESCALING
                continue
            product = change / (2 * step)
            sds = step * np.sqrt(abs(product @ direction))
            if sds == 0 or _SECANT_SDS / 4 < sds < 4 * _SECANT_SDS:
                break
            step *= min(_SECANT_SDS / sds, _MOST_RESCALING)
        return product
