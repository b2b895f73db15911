"""A model's JAX functions, compiled to serve as a `LogDensity`: in float64, from NumPy to NumPy."""

import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

from ububu_dist.base.compiling import Effort
from ububu_dist.base.devices import current_device
from ububu_dist.density.interface import ALONE, BATCH_GAIN, CALL_SECONDS, in_rows
from ububu_dist.density.traced.flat import FlatModel
from ububu_dist.density.traced.operations import Operations, count_operations
from ububu_dist.density.traced.placement import kinds_of, on_host, to_device
from ububu_dist.density.traced.tracing import Trace
from ububu_dist.density.traced.trees import flatten
from ububu_dist.density.user_code import blaming_user, call

T = TypeVar("T")

# Roughly how often a set-up calls each program, which decides how hard XLA optimises it: the gradient at one
# point; the outputs, or a well-behaved model's gradient; a whole Hessian; and the gradient in rows.
_CALLS, _FEW_CALLS, _HESSIANS, _ROW_CALLS = 3000, 500, 400, 500_000
_CACHE_ELEMENTS = 1 << 16  # in the largest array. Without this limit, a large model is 8 times slower.


class HostModel(FlatModel):
    """A model that runs on the host: this process's CPU, or the GPU of a worker that does the set-up."""

    _takes_rows = False  # whether rows have been evaluated together, so that no more compiling is needed

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._counted(x, partial(self.call, self._at_one_point()))
        return float(value), gradient

    def evaluate_rows(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._takes_rows = True
        value, gradient = self._counted(
            x, partial(self._in_rows, self.potential_and_gradient, calls=_ROW_CALLS)
        )
        return value, gradient

    def evaluate_many(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._takes_rows:
            return self.evaluate_rows(x)
        value, gradient = map(np.array, zip(*map(self.evaluate, x), strict=True))
        return value, gradient

    def outputs(self, x: np.ndarray) -> np.ndarray:
        derived = self._in_rows(self.derived, x, ALONE * _FEW_CALLS, True) if self.derived_outputs else []
        return np.hstack([x[:, : self.reported_parameters], *derived])

    def prior_rows(self, x: np.ndarray) -> np.ndarray:
        if self.model.priors is None:
            return super().prior_rows(x)
        return np.array(self._in_rows(self.priors, x, ALONE * _FEW_CALLS))

    def prior_draws(self, given: Mapping[str, Any], count: int) -> np.ndarray:
        @jax.jit
        def draw(seed: Any, arrays: Any) -> Any:
            assert self.model.start_from is not None
            with blaming_user("start_from"):
                start_from = partial(self.model.start_from, given)
                return flatten(call(start_from, jax.random.key(seed), self.data(arrays)), np.float64)

        return np.array([self.call(draw, np.array(seed)) for seed in range(count)])

    def curvature(self, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
        def twice_differentiable() -> bool:
            with on_host():
                return not self.opaque and self.trace(self.gradient).has_forward_mode()

        def product(at: jax.Array, direction: jax.Array, arrays: Any) -> jax.Array:
            return jax.jvp(lambda near: self.gradient(near, arrays), (at,), (direction,))[1]

        if not self.kept("twice differentiable", twice_differentiable):
            return super().curvature(x, directions)
        self.usage.gradients += self.row_share * 2 * len(directions)
        effort = self.effort(_HESSIANS * self.dimension)
        products = self.kept("curvature", lambda: effort.jit(jax.vmap(product, (None, 0, None))))
        return self.call(lambda at, arrays: products(at, directions, arrays), x)

    def stated_hessian(self, x: np.ndarray) -> np.ndarray:
        """The matrix that `Model.hessian` gives at x."""
        assert self.model.hessian is not None
        with on_host(), blaming_user("hessian"):
            hessian = call(self.model.hessian, self.params(x), self.data(self.arrays))
            return np.require(hessian, np.float64, "W").reshape(len(x), len(x))

    def named_data(self) -> Iterator[tuple[str, np.ndarray]]:
        if isinstance(data := self.data(self.arrays), Mapping):
            for path, leaf in jax.tree.flatten_with_path(data)[0]:
                yield f'The data "{jax.tree_util.keystr(path, simple=True, separator=".")}"', np.asarray(leaf)
        yield from ((f"An array of shape {each.shape} in the data", each) for each in self.arrays)

    def host_arrays(self) -> Any:
        """The data's arrays in float64, on the host's device."""
        if self.resident is None:
            with on_host():
                self.resident = to_device(self.arrays, np.float64)
        return self.resident

    def release(self) -> None:
        self.resident = None

    def trace(self, function: Callable[..., Any]) -> Trace:
        """The operations of a function of one point and the data."""
        with on_host():
            return Trace.of(function, self.origin, kinds_of(self.arrays, np.float64))

    def call(self, function: Callable[..., Any], x: np.ndarray) -> Any:
        """Call a function of x and the data, and return its results as NumPy arrays."""
        with on_host(), blaming_user("The model"):
            return jax.tree.map(np.asarray, function(x, self.host_arrays()))

    def operations(self, of_outputs: bool = False) -> Operations:
        """The counted operations of one gradient, or of the derived outputs."""
        if of_outputs not in self.counts:
            function = self.derived if of_outputs else self.gradient
            self.counts[of_outputs] = count_operations(function, self.origin, self.arrays)
        return self.counts[of_outputs]

    def counted_seconds(self, of_outputs: bool = False) -> float:
        return self.operations(of_outputs).seconds

    def effort(self, calls: float, each: float = 0.0, of_outputs: bool = False) -> Effort:
        """How hard to optimise a program that computes the gradient, or the outputs, `calls` times in all.

        `each` is the time, in seconds, of any other work that goes with each call.
        """
        if current_device().is_gpu:
            return Effort.GPU
        effort = Effort.worth(calls * (self.counted_seconds(of_outputs) + each))
        has_loop = self.solves and not self.native  # the length of a solver's loop cannot be counted
        return Effort.SOME if effort is Effort.LEAST and has_loop else effort

    def lanes(self, most: int) -> int:
        """How many points to vectorise over, up to `most`, so that their arrays fit in the cache."""
        counted = self.operations()
        if counted.shared >= most * counted.footprint:  # the points should read a large matrix together
            return most
        fitting = _CACHE_ELEMENTS // max(counted.footprint, 3 * self.dimension)
        return 1 << (int(np.clip(fitting, 1, most)).bit_length() - 1)

    def by_rows(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Map a JAX function over the rows of its first argument."""

        def mapped(points: jax.Array, *shared: Any) -> Any:
            if (lanes := self.lanes(len(points))) == len(points) or self.native:
                return jax.vmap(lambda point: function(point, *shared))(points)
            return jax.lax.map(lambda point: function(point, *shared), points, batch_size=lanes)

        return mapped

    def kept(self, name: str, make: Callable[[], T]) -> T:
        """The program of this name, which is made on first use."""
        if name not in self.programs:
            self.programs[name] = make()
        return self.programs[name]

    def _at_one_point(self, of_outputs: bool = False) -> Callable[..., Any]:
        calls = ALONE * (_FEW_CALLS if of_outputs or self.model.well_behaved else _CALLS)
        function = self.derived if of_outputs else self.potential_and_gradient
        return self.kept(function.__name__, lambda: self.effort(calls, 0, of_outputs).jit(function))

    def _in_rows(
        self, function: Any, x: np.ndarray, calls: float, of_outputs: bool = False
    ) -> list[np.ndarray]:
        program = self.kept(
            f"{function.__name__} in rows",
            lambda: self.effort(calls, 0, of_outputs).jit(self.by_rows(function)),
        )
        with on_host(), blaming_user("The model"):
            return in_rows(lambda rows: jax.tree.leaves(program(rows, self.host_arrays())), x)

    def _time_once(self, x: np.ndarray, of_outputs: bool) -> float:
        before, began = self.callbacks.seconds, time.perf_counter()
        self.call(self._at_one_point(of_outputs), x)
        total, in_callbacks = time.perf_counter() - began, self.callbacks.seconds - before
        in_jax = 0 if self.native else max(total - in_callbacks - CALL_SECONDS, 0)
        return (in_callbacks + in_jax / BATCH_GAIN) / 2  # halved, since costs are stated for float32
