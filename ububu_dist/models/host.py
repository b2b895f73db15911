"""A target evaluated by this process in float64, from NumPy to NumPy, for the set-up."""

import math
import time
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ububu_dist.compiling import Effort
from ububu_dist.models.flat import FlatModel
from ububu_dist.models.operations import Operations, count_operations
from ububu_dist.models.placement import on_host, to_device
from ububu_dist.models.tracing import Trace
from ububu_dist.models.user_code import blaming_user

_FIRST_SECANT, _SECANT_SDS = 1e-3, 0.05  # relative to x; and the aim, in conditional sds
_SECANTS, _MOST_RESCALING = 4, 100.0
_CALL, _ALONE = 1e-4, 8.0  # seconds to call JAX; and the factor on a count, which is for batches in float32
_TIMINGS, _TIMING_SECONDS = (5, 200), 0.05  # the least of many is steady, where they are quick
_BATCH_GAIN = 4.0  # a chain in a batch costs this much less than one alone: 3 to 40 times, for small solvers
# What a set-up takes, roughly: gradients; outputs, or a well-behaved model's gradients; and Hessians.
_CALLS, _FEW_CALLS, _HESSIANS = 10_000, 500, 400
_COUNT_MARGIN = 4.0  # so that a busy machine does not bring the clock in


class HostTarget:
    def __init__(self, target: FlatModel) -> None:
        self.target = target
        self.gradient_evaluations = 0
        self._typical: np.ndarray | None = None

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
        return self.counted_call_seconds + _BATCH_GAIN * self.uncounted_seconds

    @property
    def counted_call_seconds(self) -> float:
        """The part of that which is known before a start is."""
        return _CALL + _ALONE * self._counted.seconds

    @cached_property
    def uncounted_seconds(self) -> float:
        """Of a gradient, if its callbacks or solvers take far longer than their count allows for."""
        return self._timed(self._evaluate, self._counted)

    @cached_property
    def uncounted_output_seconds(self) -> float:
        """Likewise, of the derived outputs."""
        target = self.target
        if not target.opaque or not target.derived_outputs:
            return 0.0
        return self._timed(self._derived, self._counted_outputs)

    def time_at(self, x: np.ndarray) -> None:
        """A solver's cost in the posterior may be far from its cost at the start."""
        self._typical = x
        for name in ("uncounted_seconds", "uncounted_output_seconds"):
            vars(self).pop(name, None)

    def _timed(self, function: Callable[..., Any], counted: Operations) -> float:
        """This is the one use of a clock in a plan. It is rounded coarsely, so that plans seldom differ."""
        target, first = self.target, time.perf_counter()
        if not target.opaque:
            return 0.0
        timings: list[float] = []
        while len(timings) < _TIMINGS[time.perf_counter() < first + _TIMING_SECONDS]:
            before, began = target.callbacks.seconds, time.perf_counter()
            self.call(function, target.start if self._typical is None else self._typical)
            total, in_callbacks = time.perf_counter() - began, target.callbacks.seconds - before
            in_jax = 0 if target.native else max(total - in_callbacks - _CALL, 0)
            timings.append((in_callbacks + in_jax / _BATCH_GAIN) / 2)  # as if in float32
        timed = min(timings)
        return 4.0 ** round(math.log(timed, 4)) if timed > _COUNT_MARGIN * counted.seconds else 0.0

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
        self.gradient_evaluations += 1
        value, gradient = self.call(self._evaluate, x)
        return float(value), gradient

    def derived(self, x: np.ndarray) -> np.ndarray:
        return self.call(self._derived, x) if self.target.derived_outputs else x[:0]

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
