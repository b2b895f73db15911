"""A density with its discrete parameters summed out, and the distribution of those given the rest."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ububu_dist.frontends.discrete import tables
from ububu_dist.frontends.discrete.program import Joint, rewritten
from ububu_dist.frontends.discrete.sweeps import SumSweep, Support
from ububu_dist.frontends.discrete.tables import IMPOSSIBLE

Masks = Mapping[str, Any]  # for some arrays of terms, False for each term that is left out
Terms = dict[str, Array]


class SummedDensity(NamedTuple):
    """The methods are JAX functions of the continuous parameters and the data.

    Attributes:
        terms: The terms of the joint log density, by name.
        supports: The discrete parameters.
        sweeps: The order of the sums.
    """

    terms: Joint
    supports: Mapping[str, Support]
    sweeps: Sequence[SumSweep]

    def log_density(self, params: Any, data: Any, masks: Masks | None = None) -> Array:
        terms, total = self._terms(params, data, masks), jnp.zeros((), _dtype(params))
        for name, each in terms(self._values()).items():
            alone = np.ones(each.size, bool)
            for sweep in (sweep for sweep in self.sweeps if name in sweep.terms):
                alone[sweep.terms[name].elements] = False
            if alone.any():
                total += _selected(each.ravel(), np.flatnonzero(alone)).sum()
        for sweep, table in self._tables(terms, total.dtype):
            total += _with_infinity(tables.log_sum(sweep, table))
        return total

    def probabilities(self, params: Any, data: Any) -> dict[str, Array]:
        """For each discrete parameter, the probability of each value, along a last axis."""
        found = self._tables(self._terms(params, data), _dtype(params))
        return self._by_entry([tables.marginals(sweep, table) for sweep, table in found])

    def draw(self, params: Any, data: Any, key: Array, masks: Masks | None = None) -> dict[str, Array]:
        """One joint draw of the discrete parameters."""
        found = self._tables(self._terms(params, data, masks), _dtype(params))
        places = [
            list(tables.joint_draw(sweep, table, jax.random.fold_in(key, number)).T)
            for number, (sweep, table) in enumerate(found)
        ]
        return {
            name: each + self.supports[name].values.start for name, each in self._by_entry(places).items()
        }

    def pointwise(self, params: Any, data: Any, names: Collection[str]) -> Terms:
        """The log likelihood of each term in `names`, given the earlier ones that share its component."""
        terms, dtype = self._terms(params, data), _dtype(params)
        found = {name: each for name, each in terms(self._values()).items() if name in names}
        for sweep in (sweep for sweep in self.sweeps if sweep.terms.keys() & names):
            rest = self._enumerated(sweep, terms, dtype)
            observed = {name: rest.pop(name) for name in names if name in rest}
            for name, each in tables.one_step_ahead(
                sweep, tables.table_of(sweep, rest, dtype), observed
            ).items():
                flat = found[name].ravel().at[sweep.terms[name].elements].set(_with_infinity(each))
                found[name] = flat.reshape(found[name].shape)
        return found

    def links(self, counted: Mapping[str, np.ndarray]) -> list[str]:
        """The discrete parameters that make some of the `counted` terms depend on each other."""
        found: dict[str, None] = {}
        for sweep in self.sweeps:
            own = [(counted[name], each) for name, each in sweep.terms.items() if name in counted]
            columns = [each.cells[mask.ravel()[each.elements]] % sweep.shape[1] for mask, each in own]
            if columns and np.bincount(np.concatenate(columns), minlength=1).max() > 1:
                found |= dict.fromkeys(sweep.entries)
        return list(found)

    def _terms(self, params: Any, data: Any, masks: Masks | None = None) -> Callable[[Any], Terms]:
        """The terms as a function of the discrete parameters."""
        trace, given = rewritten(self.terms, params, self._values(), data), masks or {}
        return lambda values: {
            name: jnp.where(given[name], each, 0) if name in given else jnp.asarray(each)
            for name, each in trace(params, values, data).items()
        }

    def _values(self) -> dict[str, Array]:
        return {name: jnp.full(each.shape, each.values.start, int) for name, each in self.supports.items()}

    def _tables(self, terms: Callable[[Any], Terms], dtype: np.dtype) -> Iterator[tuple[SumSweep, Array]]:
        for sweep in self.sweeps:
            yield sweep, tables.table_of(sweep, self._enumerated(sweep, terms, dtype), dtype)

    def _enumerated(self, sweep: SumSweep, terms: Callable[[Any], Terms], dtype: np.dtype) -> Terms:
        """A sweep's terms, [combinations, terms]. All the entries that use one slot take the same value."""

        def at(combination: Array) -> Terms:
            values = self._values()
            for name, own in sweep.entries.items():
                slots = np.full(self.supports[name].size, -1)
                slots[own.elements] = own.slots
                for slot in np.unique(own.slots).tolist():
                    uses = (slots == slot).reshape(values[name].shape)
                    values[name] += combination[slot] if uses.all() else uses * combination[slot]
            found = terms(values)
            return {name: _selected(found[name].ravel(), own.elements) for name, own in sweep.terms.items()}

        found = jax.vmap(at)(jnp.asarray(tables.combinations_of(sweep), int))
        return {
            name: jnp.where(each < IMPOSSIBLE, IMPOSSIBLE, each).astype(dtype) for name, each in found.items()
        }

    def _by_entry(self, results: Sequence[Sequence[Array]]) -> dict[str, Array]:
        """Arrange results, given for each sweep and slot as [cells, ...], in the shapes of the parameters."""
        found = {}
        for name, support in self.supports.items():
            parts: list[Array] = []
            rows = np.empty(support.size, int)
            for sweep, slots in zip(self.sweeps, results, strict=True):
                if (own := sweep.entries.get(name)) is None:
                    continue
                for slot in np.unique(own.slots).tolist():
                    here = own.slots == slot
                    rows[own.elements[here]] = own.cells[here] + sum(len(part) for part in parts)
                    parts.append(slots[slot])
            whole = jnp.concatenate(parts)
            found[name] = _selected(whole, rows).reshape(support.shape + whole.shape[1:])
        return found


def _selected(array: Array, rows: np.ndarray) -> Array:
    return array if np.array_equal(rows, np.arange(len(array))) else array[rows]


def _with_infinity(values: Array) -> Array:
    return jnp.where(values < IMPOSSIBLE / 2, -jnp.inf, values)


def _dtype(params: Any) -> np.dtype:
    return jnp.result_type(*jax.tree.leaves(params))
