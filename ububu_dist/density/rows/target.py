"""`RowsTarget`: a model's exact density, summed over blocks of rows, so that it needs little memory."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ububu_dist.density.interface import ALONE
from ububu_dist.density.rows.graph import FewRows, NoRows
from ububu_dist.density.rows.split import RowData, Split
from ububu_dist.density.traced.flat import Arrays, FlatModel
from ububu_dist.density.traced.gradient_check import near_start
from ububu_dist.density.traced.host import HostModel
from ububu_dist.density.traced.placement import Unconverted, kinds_of, on_host
from ububu_dist.density.traced.target import Target
from ububu_dist.density.traced.tracing import Trace
from ububu_dist.density.traced.widening import has_float32, widened
from ububu_dist.errors import UbubuError

# The most numbers in the data for which the sum over blocks is compared with the model as written. That
# comparison needs the whole data in float64.
_MOST_COMPARED = 1 << 25
_LARGEST_HESSIAN = 1 << 21  # entries in its dense columns. A larger one costs more than thousands of rows do.
_COMPARED_CALLS = 2 * ALONE  # two points, each alone
_ROUNDING = (
    1e-6  # relative. JAX computes some terms in float32, such as the log factorial of a small integer.
)


class RowsTarget(Target):
    """A `Target` that computes in float64 only, and keeps its data in their own dtypes.

    Args:
        whole: The model, as it is written.
        start: Starting values by name.
        fewest: The number of rows below which the model is not worth splitting.

    Raises:
        NoRows: The model cannot be split into rows, or the rows do not add up to its density.
    """

    in_blocks = True

    def __init__(self, whole: HostModel, start: Mapping[str, Any] | None = None, fewest: int = 0) -> None:
        if whole.opaque:
            raise NoRows("it calls a solver, or code outside JAX")
        self._adopt(whole)
        self._find_rows(whole.arrays, FlatModel._potential)
        if self.split.count < fewest:
            raise FewRows(f"it has only {self.split.count:,} rows")
        if self.split.size * self.split.dense > _LARGEST_HESSIAN:
            raise FewRows(
                f"every row reads {self.split.dense:,} numbers, which are too many for their Hessian"
            )
        self._check(start)
        if sum(array.size for array in self.arrays) <= _MOST_COMPARED:
            self._compare_with(whole)

    def _find_rows(self, given: Arrays, potential: Callable[..., Array]) -> None:
        self._as_written, self.given_arrays = potential, len(given)
        others = [FlatModel._priors, *[FlatModel._observables] * (self.model.observables is not None)]
        try:
            with on_host():
                self.split = split = Split(
                    partial(potential, self),
                    [partial(each, self) for each in others],
                    self.dimension,
                    [Unconverted.of(array) for array in given],
                )
                self.arrays, self.counts = split.arrays, {}
                if not self.trace(self.gradient).has_forward_mode():
                    raise NoRows("JAX has no second derivative for it")
        except (NoRows, UbubuError):
            raise
        except Exception as error:  # the model still runs as it is written
            raise NoRows(f"its operations could not be followed ({error!r:.200})") from error

    def _compare_with(self, whole: HostModel) -> None:
        as_written = whole.effort(_COMPARED_CALLS).jit(whole.potential_and_gradient)
        for x in near_start(self)[0]:
            expected = whole.call(as_written, x)
            for own, theirs in zip(map(np.asarray, self.evaluate(x)), expected, strict=True):
                tolerance = _ROUNDING * (1 + np.abs(theirs).max())
                if np.isfinite(expected[0]) and not np.allclose(own, theirs, 0, tolerance, equal_nan=True):
                    raise NoRows("blocks of its rows do not add up to its density and its gradient")
        whole.release()

    def row_count(self) -> int:
        return self.split.count

    def shared_rows(self, x: np.ndarray) -> list[np.ndarray]:
        """Takes [points, dimension]. Returns the prior's part of the potential, and θ, at each point."""
        return self._in_rows(self.split.shared, x, 0)

    def over_rows(self, function: Callable[[RowData], Any], arrays: Arrays) -> Any:
        """The sum, over all blocks of rows, of the arrays that `function` returns. This is one pass."""
        split = self.split

        def of_block(first: Array) -> Any:
            return function(split.read(first + jnp.arange(split.block), arrays))

        def add(total: Any, first: Array) -> tuple[Any, None]:
            return jax.tree.map(jnp.add, total, of_block(first)), None

        firsts = jnp.arange(0, split.count, split.block)
        return lax.scan(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(of_block, firsts[0])), firsts)[0]

    def likelihood(self, theta: Array, arrays: Arrays) -> tuple[Array, Array]:
        """The sum of all the rows' terms, and its gradient in θ."""
        total = jax.value_and_grad(self.split.total)
        return self.over_rows(lambda block: total(theta, block, 1.0, arrays), arrays)

    def potential(self, x: Array, arrays: Arrays) -> Array:
        prior, theta = self.split.shared(x, arrays)
        return prior + self.over_rows(lambda block: self.split.total(theta, block, 1.0, arrays), arrays)

    def potential_and_gradient(self, x: Array, arrays: Arrays) -> tuple[Array, Array]:
        (prior, theta), pull_back = jax.vjp(lambda at: self.split.shared(at, arrays), x)
        value, slope = self.likelihood(theta, arrays)
        return prior + value, pull_back((jnp.ones_like(prior), slope))[0]

    def gradient(self, x: Array, arrays: Arrays) -> Array:
        return self.potential_and_gradient(x, arrays)[1]

    def _priors(self, x: Array, arrays: Arrays) -> Any:
        return self.split.other(0, x, arrays)

    def _observables(self, x: Array, arrays: Arrays) -> Any:
        return self.split.other(1, x, arrays)

    def in_float64(self) -> "RowsTarget":
        given = [np.asarray(array) for array in self.arrays[: self.given_arrays]]
        with on_host():
            if not has_float32(Trace.of(self._potential, self.origin, kinds_of(given, np.float64))):
                return self
        wide = object.__new__(RowsTarget)
        wide._adopt(self)
        wide.as_given = False
        wide._find_rows(self.arrays[: self.given_arrays], _widened_potential)
        return wide

    def __getstate__(self) -> dict[str, Any]:
        """Only the model's own arrays travel, as plain ones, which Ray shares among a node's workers."""
        arrays = tuple(map(np.asarray, self.arrays[: self.given_arrays]))
        return super().__getstate__() | {"split": None, "arrays": arrays}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._find_rows(self.arrays, self._as_written)


def _widened_potential(model: FlatModel, x: Array, arrays: Arrays) -> Array:
    return widened(model._potential, x, arrays)
