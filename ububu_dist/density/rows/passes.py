"""The set-up's passes over all the rows. Each is cut into stretches, which workers can share.

The stretches do not depend on the number of workers, and are added in order, so the sums do not either.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from ububu_dist.base.devices import cores
from ububu_dist.density.interface import ALONE
from ububu_dist.density.rows.quadratic import Derivatives, block_derivatives, remainders
from ububu_dist.density.rows.strata import Sizes
from ububu_dist.density.rows.target import RowsTarget
from ububu_dist.density.traced.placement import on_host

POINTS = 8  # at which one pass evaluates the rows
_STRETCH_BLOCKS = 128  # about a million rows, which takes a second or less

Work = Callable[[RowsTarget], Any]


class Passes:
    """Sums over all the rows of a model.

    Args:
        target: The model.
        run: Takes works, and yields the result of each in order. By default threads of this process do them.
        show: Takes the description of a pass, and the share of it that is done.
    """

    def __init__(
        self,
        target: RowsTarget,
        run: Callable[[Sequence[Work]], Iterable[Any]] | None = None,
        show: Callable[[str, float], None] = lambda *_: None,
    ) -> None:
        self.target, self._run, self._show = target, run or self._in_threads, show

    def of(self, target: RowsTarget) -> "Passes":
        """Passes over another form of the model, which the workers do not hold."""
        return Passes(target, None, self._show)

    def derivatives(self, theta: np.ndarray) -> Derivatives:
        """The sum of the rows' terms at θ, with its gradient and its Hessian."""
        self.target.usage.gradients += 1 + self.target.split.dense + self.target.split.lookups
        return self._summed(partial(_derivatives, theta), Derivatives.plus, "Summing the Hessian")

    def remainders(self, anchor: np.ndarray, thetas: np.ndarray) -> tuple[np.ndarray, Sizes]:
        """The rows' total remainder about the anchor at each of `POINTS` values of θ, and their sizes."""
        self.target.usage.gradients += POINTS
        work = partial(_remainders, anchor, thetas)
        return self._summed(
            work, lambda one, other: (one[0] + other[0], one[1].plus(other[1])), "Weighing the rows"
        )

    def potentials(self, x: np.ndarray) -> np.ndarray:
        """The exact potential at each of the points x, [points, dimension]."""
        self.target.usage.gradients += len(x)
        prior, thetas = self.target.shared_rows(x)
        return prior + self._summed(partial(_totals, thetas), np.add, "Checking against the exact density")

    def _summed(self, work: Callable[..., Any], add: Callable[[Any, Any], Any], description: str) -> Any:
        count, stretch = self.target.split.count, _STRETCH_BLOCKS * self.target.split.block
        works = [
            partial(work, range(first, min(first + stretch, count))) for first in range(0, count, stretch)
        ]
        total, parts = None, self.target.usage.journal.results(self.target.as_given, works, self._run)
        for done, part in enumerate(parts, 1):
            total = part if total is None else add(total, part)
            self._show(f"{description}, over {count:,} rows", done / len(works))
        return total

    def _in_threads(self, works: Sequence[Work]) -> Iterator[Any]:
        """Threads share one copy of the data. The first work is done alone, since it compiles the program."""
        yield works[0](self.target)
        with ThreadPoolExecutor(threads := cores()) as executor:
            for first in range(1, len(works), threads):
                yield from executor.map(lambda work: work(self.target), works[first : first + threads])


def weighted_derivatives(
    target: RowsTarget, theta: np.ndarray, rows: np.ndarray, weights: np.ndarray
) -> Derivatives:
    """As `Passes.derivatives`, for a weighted sum of some rows."""
    program = _program(target, block_derivatives)
    blocks = zip(_in_blocks(target, rows), _in_blocks(target, weights), strict=True)
    return Derivatives.of_blocks([program(theta, *each) for each in blocks])


def weighted_remainders(
    target: RowsTarget, anchor: np.ndarray, thetas: np.ndarray, rows: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A weighted sum of some rows' remainders at each of `POINTS` values of θ; and each row's size."""
    program = _program(target, _block_remainders)
    blocks = zip(_in_blocks(target, rows), _in_blocks(target, weights), strict=True)
    sums, sizes = zip(*(program(anchor, thetas, *each) for each in blocks), strict=True)
    return np.sum(sums, axis=0), np.concatenate(sizes)[: len(rows)]


def _derivatives(theta: np.ndarray, rows: range, target: RowsTarget) -> Derivatives:
    return weighted_derivatives(target, theta, np.arange(rows.start, rows.stop), np.ones(len(rows)))


def _remainders(
    anchor: np.ndarray, thetas: np.ndarray, rows: range, target: RowsTarget
) -> tuple[np.ndarray, Sizes]:
    numbers = np.arange(rows.start, rows.stop)
    sums, sizes = weighted_remainders(target, anchor, thetas, numbers, np.ones(len(rows)))
    # A row whose term is not finite at some draw is listed first, so that the surrogate has it exactly.
    return sums, Sizes.of(numbers, np.fmin(sizes, 1e30), 0.0, len(rows))


def _totals(thetas: np.ndarray, rows: range, target: RowsTarget) -> np.ndarray:
    blocks, program = _in_blocks(target, np.arange(rows.start, rows.stop)), _program(target, _block_totals)
    width = POINTS if len(thetas) >= POINTS else 1
    batches = np.resize(thetas, (-(-len(thetas) // width), width, thetas.shape[1]))
    return np.concatenate([sum(program(each, block) for block in blocks) for each in batches])[: len(thetas)]


def _block_remainders(
    split: Any, anchor: Array, thetas: Array, rows: Array, weights: Array, arrays: Any
) -> tuple[Array, Array]:
    block = split.read(rows, arrays)
    each = jax.vmap(lambda theta: remainders(split, anchor, theta, block, arrays))(thetas)
    return each @ weights, (each**2).mean(axis=0) ** 0.5


def _block_totals(split: Any, thetas: Array, rows: Array, arrays: Any) -> Array:
    return jax.vmap(split.total, (0, None, None, None))(thetas, split.read(rows, arrays), 1.0, arrays)


def _in_blocks(target: RowsTarget, values: np.ndarray) -> np.ndarray:
    """Cut into whole blocks. The padding is the number of a row past the end, whose term is 0."""
    padding = -len(values) % target.split.block if len(values) else target.split.block
    return np.append(values, np.full(padding, target.split.count)).reshape(-1, target.split.block)


def _program(target: RowsTarget, function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function of the split, some arguments and the data. The result takes only those arguments."""
    program = target.kept(
        function.__name__, lambda: target.effort(ALONE * POINTS).jit(partial(function, target.split))
    )

    def call(*arguments: np.ndarray) -> Any:
        with on_host():
            return jax.device_get(program(*arguments, target.host_arrays()))

    return call
