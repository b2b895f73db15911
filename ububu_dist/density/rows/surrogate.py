"""`Surrogate`: a cheap density close to a model with many rows, and unbiased estimates of its gradient.

The surrogate is the exact prior, plus the Taylor expansion of all the rows, plus the remainders of one fixed
sample of rows. The set-up runs on it, since a map or a step size need not be exact. The chains of an estimate
do not: they draw a new sample of rows at every step.
"""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ububu_dist.base.notices import Notice
from ububu_dist.density.rows.passes import Passes, weighted_derivatives, weighted_remainders
from ububu_dist.density.rows.quadratic import Derivatives, Quadratic, remainder_gradient
from ububu_dist.density.rows.split import RowData
from ububu_dist.density.rows.strata import Sizes, Strata
from ububu_dist.density.rows.target import RowsTarget
from ububu_dist.density.traced.flat import Arrays
from ububu_dist.density.traced.placement import Unconverted, on_host
from ububu_dist.density.traced.target import Target

PREFIX = "rows_"  # of the names of a surrogate's arrays
_QUADRATICS = ("whole", "uncertain", "sampled")
# Far from the anchor the expansion is useless, and may fall without bound. The sampled remainder is large
# there. So the surrogate rises where its size exceeds this many nats plus half the dimension.
_TRUSTED = 30.0


class _Expansion(NamedTuple):
    """A surrogate's own arrays. A row is certain if it is a stratum of its own, and so has a weight of 1."""

    anchor: Any  # the value of θ about which the rows are expanded
    whole: Quadratic  # the expansion of all the rows
    uncertain: Quadratic  # that of all but the certain rows
    sampled: Quadratic  # that of the other rows of the sample, with their weights
    block: RowData  # the sample
    weights: Any
    shrinkage: Any  # the factor on the sampled remainder
    strata: Strata | None  # of a minibatch


class Surrogate(Target):
    """A `Target` whose potential approximates that of `exact`, and whose outputs are the same.

    Args:
        exact: The model.
        fitted: The arrays that `fitted_arrays` returns. They may be among other arrays.
        passes: Computes the exact potential. By default that is done in this process.
    """

    as_given, in_blocks = False, True

    def __init__(
        self, exact: RowsTarget, fitted: Mapping[str, np.ndarray], passes: Passes | None = None
    ) -> None:
        self._adopt(exact)
        self._exact, self.split, self.passes = exact, exact.split, passes or Passes(exact)
        self.fitted = {name: array for name, array in fitted.items() if name.startswith(PREFIX)}
        own = {name.removeprefix(PREFIX): array for name, array in self.fitted.items()}
        with on_host():
            read = exact.kept("read", lambda: exact.effort(1).jit(self.split.read))
            block = jax.tree.map(Unconverted.of, read(own["sample"], exact.host_arrays()))
        strata = Strata.of(own["ranked"], own["edges"], self.split.count) if "edges" in own else None
        whole, uncertain, sampled = (
            Quadratic(*(own[f"{name}_{field}"] for field in Quadratic._fields)) for name in _QUADRATICS
        )
        expansion = _Expansion(
            own["anchor"], whole, uncertain, sampled, block, own["weights"], own["shrinkage"], strata
        )
        self.arrays = (*exact.arrays, expansion)
        self.start, self.anchor, self.counts, self.resident = own["start"], own["anchor"], {}, None
        self.minibatch = None if strata is None else len(strata.firsts)
        self.row_share = len(own["sample"]) / self.split.count
        self.error, self.gradient_noise = (float(own.get(name, 0)) for name in ("error", "gradient_noise"))
        self.model = dataclasses.replace(exact.model, hessian=None)  # a stated Hessian reads all the rows

    @classmethod
    def among(cls, exact: Any, arrays: Mapping[str, np.ndarray]) -> Target:
        """The surrogate that `arrays` define, or else the exact model."""
        return cls(exact, arrays) if f"{PREFIX}anchor" in arrays else exact

    def row_count(self) -> int:
        return self.split.count

    def exact(self) -> RowsTarget:
        return self._exact

    def errors(self, x: np.ndarray) -> np.ndarray:
        return self.passes.potentials(x) - self.evaluate_rows(x)[0]

    def measured(self, x: np.ndarray) -> tuple[np.ndarray, Sizes]:
        """As `errors`, at `POINTS` points. The same pass gives the sizes of the rows' remainders there."""
        (prior, thetas), parts = self._exact.shared_rows(x), self.arrays[-1]
        remainders, sizes = self.passes.remainders(parts.anchor, thetas)
        expanded = [parts.whole(offset, np) for offset in thetas - parts.anchor]
        return prior + expanded + remainders - self.evaluate_rows(x)[0], sizes

    def potential(self, x: Array, arrays: Arrays) -> Array:
        (prior, theta), parts = self.split.shared(x, arrays), arrays[-1]
        terms = parts.weights * self.split.terms(
            self.split.looked_up(theta, parts.block), parts.block, arrays
        )
        certain, sampled = (jnp.sum(terms, where=mask) for mask in (parts.weights == 1, parts.weights > 1))
        remainder = sampled - parts.sampled(theta - parts.anchor)
        distrust = jax.nn.softplus(jnp.array([1, -1]) * remainder - _TRUSTED - self.dimension / 2).sum()
        known = prior + parts.uncertain(theta - parts.anchor) + certain
        return known + parts.shrinkage * remainder + 2 * distrust

    def potential_and_gradient(self, x: Array, arrays: Arrays) -> tuple[Array, Array]:
        return jax.value_and_grad(self.potential)(x, arrays)

    def gradient(self, x: Array, arrays: Arrays) -> Array:
        return jax.grad(self.potential)(x, arrays)

    def step_gradient(self, x: Array, arrays: Arrays) -> Array:
        if self.minibatch is None:
            return self.gradient(x, arrays)
        return self.minibatch_gradient(
            x, self.draw_minibatch(jnp.full(self.minibatch, x[0] % 1), arrays), arrays
        )

    def draw_minibatch(self, uniforms: Array, arrays: Arrays) -> tuple[RowData, Array]:
        """Takes `minibatch` numbers in [0, 1). Returns some rows, and their weights."""
        rows, weights = arrays[-1].strata.draw(uniforms)
        return self.split.read(rows, arrays), weights

    def minibatch_gradient(self, x: Array, minibatch: tuple[RowData, Array], arrays: Arrays) -> Array:
        """The gradient of the prior, the expansion and a sampled remainder. It is unbiased."""
        (prior, theta), pull_back = jax.vjp(partial(self.split.shared, arrays=arrays), x)
        anchor, whole = arrays[-1][:2]
        slope = jax.grad(whole)(theta - anchor) + remainder_gradient(
            self.split, anchor, theta, *minibatch, arrays
        )
        return pull_back((jnp.ones_like(prior), slope))[0]

    def _priors(self, x: Array, arrays: Arrays) -> Any:
        return self._exact._priors(x, arrays)

    def _observables(self, x: Array, arrays: Arrays) -> Any:
        return self._exact._observables(x, arrays)

    def gradient_doubts(self, x: np.ndarray, scale: np.ndarray) -> list[Notice]:
        return self._exact.gradient_doubts(x[:1], scale)

    def in_float64(self) -> "Surrogate":
        """Only `errors` changes, since it alone need be exact."""
        wide = self._exact.in_float64()
        return self if wide is self._exact else Surrogate(self._exact, self.fitted, self.passes.of(wide))


def fitted_arrays(
    exact: RowsTarget,
    start: np.ndarray,
    anchor: np.ndarray,
    whole: Derivatives,
    rows: np.ndarray,
    weights: np.ndarray,
    shrinkage: float,
) -> dict[str, np.ndarray]:
    """The arrays that define a surrogate.

    Args:
        exact: The model.
        start: A value of x in the posterior.
        anchor: The value of θ about which the rows are expanded.
        whole: The derivatives of all the rows there.
        rows, weights: The sample.
        shrinkage: The factor on its estimate of the remainder of the rows that are not certain.
    """
    certain, sampled = (
        weighted_derivatives(exact, anchor, rows[own], weights[own]) for own in (weights == 1, weights > 1)
    )
    arrays = {"start": start, "anchor": anchor, "sample": rows, "weights": weights}
    arrays["shrinkage"] = np.array(shrinkage)
    for name, derivatives in zip(_QUADRATICS, (whole, whole.plus(certain, -1), sampled), strict=True):
        arrays |= {f"{name}_{field}": array for field, array in derivatives.quadratic()._asdict().items()}
    return {PREFIX + name: array for name, array in arrays.items()}


def best_shrinkage(
    exact: RowsTarget, anchor: np.ndarray, thetas: np.ndarray, totals: np.ndarray, *sample: np.ndarray
) -> float:
    """The factor from 0 to 1 that best matches a sample's remainders at `thetas` to all rows' `totals`.

    The rows' remainders often nearly cancel, so that a sample's sum is mostly noise. That noise is a cubic,
    which would give the surrogate a false second mode a few sds away.
    """
    rows, weights = sample
    certain, sampled = (
        weighted_remainders(exact, anchor, thetas, rows[own], weights[own])[0]
        for own in (weights == 1, weights > 1)
    )
    return float(np.clip(np.nan_to_num((totals - certain) @ sampled / (sampled @ sampled), nan=1), 0, 1))


def extended(arrays: Mapping[str, np.ndarray], **more: Any) -> dict[str, np.ndarray]:
    """Add a surrogate's `error`, or a minibatch's `ranked`, `edges` and `gradient_noise`, to its arrays."""
    return {**arrays, **{PREFIX + name: np.asarray(value) for name, value in more.items()}}
