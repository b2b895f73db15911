"""A density with its discrete parameters summed out, and the distribution of those given the rest."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ububu_dist.frontends.discrete import tables
from ububu_dist.frontends.discrete.addends import in_addends
from ububu_dist.frontends.discrete.dependence import entry_counts, flat, scopes_of
from ububu_dist.frontends.discrete.program import Joint, rewritten
from ububu_dist.frontends.discrete.slopes import with_finite_slopes
from ububu_dist.frontends.discrete.sweeps import SumSweep, Support, plan_sweeps
from ububu_dist.frontends.discrete.tables import IMPOSSIBLE

Masks = Mapping[str, Any]  # for some arrays of terms, False for each term that is left out
Terms = dict[str, Array]


class SummedDensity(NamedTuple):
    """The methods are JAX functions of the continuous parameters and the data.

    Attributes:
        terms: The terms of the joint log density, by name. Their last axes hold their addends.
        supports: The discrete parameters.
        sweeps: The order of the sums.
        addends: The number of addends of each term, by name.
    """

    terms: Joint
    supports: Mapping[str, Support]
    sweeps: Sequence[SumSweep]
    addends: Mapping[str, int]

    def log_density(self, params: Any, data: Any, masks: Masks | None = None) -> Array:
        terms, total = self._terms(params, data, masks), jnp.zeros((), _dtype(params))
        for name, each in terms(self._values()).items():
            alone = np.ones(each.size, bool)
            for sweep in (sweep for sweep in self.sweeps if name in sweep.terms):
                alone[sweep.terms[name].elements] = False
            if alone.any():
                total += _selected(each.ravel(), np.flatnonzero(alone)).sum()
        for sweep, table in self._tables(terms, total.dtype):
            total += _with_infinity(tables.log_sums(sweep, table)).sum() - sweep.excess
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
            rest = _without_infinity(self._enumerated(sweep, terms), dtype)
            observed = {name: rest.pop(name) for name in names if name in rest}
            for name, each in tables.one_step_ahead(
                sweep, tables.table_of(sweep, rest, dtype), observed
            ).items():
                own = found[name].ravel().at[sweep.terms[name].elements].set(_with_infinity(each))
                found[name] = own.reshape(found[name].shape)
        return {name: each.sum(axis=-1) for name, each in found.items()}

    def extremes(self, params: Any, data: Any) -> dict[str, tuple[Array, Array]]:
        """The least and the greatest addend in each array of terms, over all the discrete values."""
        terms = self._terms(params, data)
        parts = [terms(self._values()), *(self._enumerated(sweep, terms) for sweep in self.sweeps)]
        found = {name: [each[name].ravel() for each in parts if name in each] for name in parts[0]}
        return {name: (jnp.concatenate(own).min(), jnp.concatenate(own).max()) for name, own in found.items()}

    def links(self, counted: Mapping[str, np.ndarray]) -> list[str]:
        """The discrete parameters that make some of the `counted` terms depend on each other."""
        found: dict[str, None] = {}
        for sweep in self.sweeps:
            components = []  # of each counted term, once for each component that the term reads
            for name in counted.keys() & sweep.terms.keys():
                own = sweep.terms[name]
                pairs = np.stack([own.elements // self.addends[name], own.cells % sweep.shape[1]])
                components.append(np.unique(pairs[:, counted[name].ravel()[pairs[0]]], axis=1)[1])
            if components and np.bincount(np.concatenate(components), minlength=1).max() > 1:
                found |= dict.fromkeys(sweep.entries)
        return list(found)

    def _terms(self, params: Any, data: Any, masks: Masks | None = None) -> Callable[[Any], Terms]:
        """The terms as a function of the discrete parameters."""
        trace, given = with_finite_slopes(rewritten(self.terms, params, self._values(), data)), masks or {}
        return lambda values: {
            name: jnp.where(jnp.asarray(given[name])[..., None], each, 0)
            if name in given
            else jnp.asarray(each)
            for name, each in trace(params, values, data).items()
        }

    def _values(self) -> dict[str, Array]:
        return {name: jnp.full(each.shape, each.values.start, int) for name, each in self.supports.items()}

    def _tables(self, terms: Callable[[Any], Terms], dtype: np.dtype) -> Iterator[tuple[SumSweep, Array]]:
        for sweep in self.sweeps:
            yield (
                sweep,
                tables.table_of(sweep, _without_infinity(self._enumerated(sweep, terms), dtype), dtype),
            )

    def _enumerated(self, sweep: SumSweep, terms: Callable[[Any], Terms]) -> Terms:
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

        return jax.vmap(at)(jnp.asarray(tables.combinations_of(sweep), int))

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


def summed_density(
    terms: Joint, supports: Mapping[str, Support], params: Any, data: Any, *, may_split: bool = True
) -> SummedDensity:
    """Plan the sum of `terms`. A term is split into its addends if each reads fewer entries than it does.

    Raises:
        UnsummableError: The sum has too many terms.
    """
    values = {name: np.full(each.shape, each.values.start) for name, each in supports.items()}
    scopes = scopes_of(in_addends(terms, ()), params, values, data)
    widths = {name: entry_counts(each).max(initial=0) for name, each in scopes.items()}
    split = [name for name, width in widths.items() if width > 1 and may_split]
    if split:
        finer = scopes_of(in_addends(terms, split), params, values, data)
        split = [name for name in split if entry_counts(finer[name]).max(initial=0) < widths[name]]
        scopes |= {name: finer[name] for name in split}
    sweeps = plan_sweeps(supports, {name: flat(each) for name, each in scopes.items()}) if supports else []
    addends = {name: each.shape[-2] for name, each in scopes.items()}
    return SummedDensity(in_addends(terms, split), supports, sweeps, addends)


def _selected(array: Array, rows: np.ndarray) -> Array:
    return array if np.array_equal(rows, np.arange(len(array))) else array[rows]


def _without_infinity(terms: Terms, dtype: np.dtype) -> Terms:
    return {
        name: jnp.where(each < IMPOSSIBLE, IMPOSSIBLE, each).astype(dtype) for name, each in terms.items()
    }


def _with_infinity(values: Array) -> Array:
    return jnp.where(values < IMPOSSIBLE / 2, -jnp.inf, values)


def _dtype(params: Any) -> np.dtype:
    return jnp.result_type(*jax.tree.leaves(params))
