"""`Split`: a model's potential as a prior plus a term for each row of its data.

The rows are found in the operations that JAX traces from the model, so its code needs no change. Whatever the
model computes from whole columns, such as their means or their length, is computed from the whole columns.

The terms read the parameters x only through a short vector θ(x): the coefficients, scales and group effects
that all rows share. θ begins with its dense part, which every row reads. It ends with tables, in which a row
looks up a few entries.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ububu_dist.density.rows import steps
from ububu_dist.density.rows.constants import Constants, read_by
from ububu_dist.density.rows.graph import FewRows, NoRows, Traced, ancestors, apply, evaluate, sources
from ububu_dist.density.rows.rewrites import simplified
from ububu_dist.density.rows.steps import Last, Picked, Rows, Strided
from ububu_dist.density.rows.sums import is_long, separate
from ububu_dist.density.traced.flat import Arrays
from ububu_dist.density.traced.placement import Unconverted

ModelFunction = Callable[[Array, Arrays], Any]  # of x and the model's arrays

_BLOCK_ELEMENTS = 1 << 17  # in the widest array of a block, so that it stays in a core's cache
_BLOCK_ROWS = (256, 8192)
# Stands for infinity in θ, as in a branch that is not taken, so that two values of θ can be subtracted.
_INFINITE = 2.0**100


class RowData(NamedTuple):
    """What some rows' terms need from the data."""

    columns: list[Array]
    places: Array  # [rows, lookups]: the positions in θ of the entries that each row looks up
    present: Array  # [rows, tables]: whether each table of data has this row


class Split:
    """Finds the rows of a potential. It must be built and used in float64.

    Args:
        potential: Minus the log density.
        others: Further functions of the model, which `other` evaluates with no work on the data alone.
        dimension: The length of x.
        arrays: The model's data.

    Attributes:
        count: The number of rows. If several tables of data are summed, it is that of the longest.
        width: The most entries that one row has in any array.
        block: The number of rows that are best evaluated at once.
        size, dense: The length of θ, and of its dense part.
        lookups: The number of entries that each row looks up.
        arrays: The data, followed by any large arrays that were computed from it. Methods take these.

    Raises:
        NoRows: The potential is not a sum over rows.
    """

    def __init__(
        self,
        potential: ModelFunction,
        others: Sequence[ModelFunction],
        dimension: int,
        arrays: Sequence[Unconverted],
    ) -> None:
        self._x = Traced((dimension,), np.dtype(float), True)
        data = [
            Traced(each.shape, np.dtype(float) if each.dtype.kind == "f" else each.dtype, False)
            for each in arrays
        ]
        whole, *rest = (apply(lambda x, *own, f=f: f(x, own), self._x, *data) for f in (potential, *others))
        self._others = [jax.tree.flatten(each) for each in rest]
        self._find_terms(simplified(whole, dimension))
        self._find_shared()
        needed = read_by([self._prior, *self._whole, *self._tables])
        for outputs, _ in self._others:
            needed += read_by(outputs)
        needed += [
            node for own in (self._reading, self._terms) for node in steps.wholes(own) if not node.varies
        ]
        needed += [rows.node for rows, step in self._reading.items() if step is None]
        picks = [
            each.numbers for rows in self._reading for each in rows.selection if isinstance(each, Picked)
        ]
        self._constants = Constants([*needed, *picks], data, arrays)
        self.arrays = self._constants.arrays
        self.width = max(
            rows.node.size // rows.node.shape[rows.axis] for rows in (*self._reading, *self._terms)
        )
        self.block = min(1 << int(math.log2(np.clip(_BLOCK_ELEMENTS / self.width, *_BLOCK_ROWS))), self.count)

    def _find_terms(self, potential: Traced) -> None:
        dimension, reasons = self._x.size, []

        def by_rows(term: Traced) -> bool:
            try:
                steps.plan([Rows(term, 0)], dimension)
            except NoRows as reason:
                reasons.append(reason)
                return False
            return True

        self._prior, terms = separate(potential, self._x, by_rows)
        if not terms:
            raise reasons[0] if reasons else FewRows("it has no sum over more rows than it has parameters")
        self.count = max(term.size for term in terms)
        self._outputs = [Rows(term, 0, (Last(term.size - 1),) * (term.size < self.count)) for term in terms]
        planned = steps.plan(self._outputs, dimension)
        self._terms = {rows: step for rows, step in planned.items() if rows.node.varies}
        self._lookups = [rows for rows, step in self._terms.items() if step is None]
        self._whole = [node for node in steps.wholes(self._terms) if node.varies]
        # If θ held both a and log Γ(a), say, then large terms would cancel only up to their second order.
        self._dense = sources(self._whole)
        self._tables = list(dict.fromkeys(rows.node.inputs[0] for rows in self._lookups))
        shared = [
            node for node in ancestors([self._prior, *self._whole, *self._tables]) if is_long(node, dimension)
        ]
        if any(2 * max(node.shape) > self.count for node in shared):
            raise (
                reasons[0]
                if reasons
                else NoRows(
                    "its density is not a sum of one term for each row, as when a predictor is centred or "
                    "normalised over all the rows"
                )
            )

    def _find_shared(self) -> None:
        """Lay out θ, and plan the part of a block that depends on the data alone."""
        self.dense = sum(node.size for node in self._dense)
        ends = self.dense + np.cumsum([0, *(table.size for table in self._tables)])
        self.size = int(ends[-1])
        # Looking up in a table of positions, in place of the parameters, gives the positions looked up.
        positions = {
            table: Traced(
                table.shape,
                table.dtype,
                False,
                value=np.arange(*ends[at : at + 2], dtype=table.dtype).reshape(table.shape),
            )
            for at, table in enumerate(self._tables)
        }
        self._places = [
            rows._replace(node=rows.node.on([positions[rows.node.inputs[0]], rows.node.inputs[1]]))
            for rows in self._lookups
        ]
        self.lookups = sum(rows.node.size // rows.node.shape[rows.axis] for rows in self._lookups)
        inputs = [each for step in self._terms.values() if step for each in step.inputs] + [*self._outputs]
        self._columns = list(
            dict.fromkeys(each for each in inputs if isinstance(each, Rows) and not each.node.varies)
        )
        self._reading = steps.plan([*self._columns, *self._places], self._x.size)

    def shared(self, x: Array, arrays: Arrays) -> tuple[Array, Array]:
        """Returns the prior's part of the potential, and θ."""
        prior, *parts = self._of_x([self._prior, *self._dense, *self._tables], x, arrays)
        theta = jnp.concatenate([x[:0], *(jnp.ravel(each).astype(float) for each in parts)])
        return prior, jnp.where(jnp.isinf(theta), jnp.sign(theta) * _INFINITE, theta)

    def other(self, number: int, x: Array, arrays: Arrays) -> Any:
        """The value of one of the `others`."""
        outputs, structure = self._others[number]
        return jax.tree.unflatten(structure, map(jnp.asarray, self._of_x(outputs, x, arrays)))

    def _of_x(self, outputs: Sequence[Traced], x: Array, arrays: Arrays) -> list[Array]:
        return evaluate(outputs, {self._x: x, **self._constants.whole(read_by(outputs), arrays)})

    def read(self, rows: Array, arrays: Arrays) -> RowData:
        """Gather the rows with these numbers. A number past the last row gives a term of 0."""
        given: dict[Any, Any] = self._constants.whole(steps.wholes(self._reading), arrays)
        for column in (column for column, step in self._reading.items() if step is None):
            own = jnp.minimum(rows, self.count - 1)
            for move in column.selection:
                own = self._moved(own, move, arrays)
            given[column] = self._constants.rows(column.node, column.axis, own, arrays)
        values = steps.run(self._reading, given, len(rows))
        places = [jnp.moveaxis(values[each], each.axis, 0).reshape(len(rows), -1) for each in self._places]
        return RowData(
            [values[each] for each in self._columns],
            # An index out of range may give NaN. Its place is then past the end, where `looked_up` has NaN.
            jnp.nan_to_num(jnp.hstack([jnp.zeros((len(rows), 0)), *places]), nan=self.size).astype(np.int32),
            rows[:, None] < np.array([each.node.size for each in self._outputs]),
        )

    def _moved(self, rows: Array, move: Last | Strided | Picked, arrays: Arrays) -> Array:
        if isinstance(move, Picked):
            return self._constants.rows(move.numbers, 0, rows, arrays)
        return jnp.minimum(rows, move.row) if isinstance(move, Last) else move.start + move.stride * rows

    def looked_up(self, theta: Array, block: RowData) -> tuple[Array, Array]:
        """θ as the rows see it: its dense part, and [rows, lookups] from its tables."""
        theta = jnp.where(jnp.abs(theta) == _INFINITE, lax.stop_gradient(theta) * jnp.inf, theta)
        return theta[: self.dense], jnp.take(theta, block.places, mode="fill")

    def terms(self, seen: tuple[Array, Array], block: RowData, arrays: Arrays) -> Array:
        """Each row's part of the potential, [rows]. `seen` is from `looked_up`."""
        (dense, looked), size = seen, len(block.places)
        given: dict[Any, Any] = self._constants.whole(
            [*steps.wholes(self._terms), *read_by(self._whole)], arrays
        )
        given |= zip(self._columns, block.columns, strict=True)
        for node in self._dense:
            given[node], dense = dense[: node.size].reshape(node.shape).astype(node.dtype), dense[node.size :]
        given |= zip(self._whole, evaluate(self._whole, given), strict=True)
        for rows in self._lookups:
            shape = rows.node.shape[: rows.axis] + rows.node.shape[rows.axis + 1 :]
            own, looked = jnp.split(looked, [math.prod(shape)], axis=1)
            given[rows] = jnp.moveaxis(own.reshape(size, *shape), 0, rows.axis).astype(rows.node.dtype)
        values = steps.run(self._terms, given, size)
        present = zip(self._outputs, block.present.T, strict=True)
        return sum((jnp.where(has_row, values[rows], 0) for rows, has_row in present), jnp.zeros(size))

    def total(self, theta: Array, block: RowData, weights: Array | float, arrays: Arrays) -> Array:
        """The weighted sum of the rows' terms."""
        return jnp.sum(weights * self.terms(self.looked_up(theta, block), block, arrays))
