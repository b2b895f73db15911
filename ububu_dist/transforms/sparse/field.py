"""`Field`, the sparse map: a latent field's Gaussian, with coefficients that are splines in its few scales.

Whatever the coefficients are, the map is a bijection and its determinant exact, since each step is triangular
or of rank one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ububu_dist.transforms.interface import Traits, named_arrays, read_record
from ububu_dist.transforms.sparse.splines import Splines
from ububu_dist.transforms.sparse.sweep import Sweep, permuted, solve
from ububu_dist.transforms.sparse.variances import variances

_ENTRY_SECONDS = 1e-8  # per entry of the sparse factor: its gathers and sums are far slower than counted


class Field(NamedTuple):
    """A `Linearised` transform. w lists the scales, the field in its order of elimination, and the border.

    `mode` to `log_shrinking` are weights on `Splines.features`, along their first axis. See `Coefficients`.
    """

    places: Any  # for each entry of x, its place in w
    order: Any  # for each entry of w, its place in x
    splines: Splines
    mode: Any
    log_sd: Any
    border: Any  # [features, border, latent]
    followed: Any  # [features, last columns, dense block]: the change in the last columns of `dense`
    sums: Any  # [features, sums, 2, field]
    log_shrinking: Any
    summed: Any  # [sums, field]: 1 for each member of a sum
    dense: Any  # `Coefficients.dense` at the scales' mode, transposed
    sweep: Sweep
    rounds: Any  # the index in the field at which each round of elimination ends

    @property
    def traits(self) -> Traits:
        return Traits(_ENTRY_SECONDS * self.sweep.later.size, in_numpy=False, gathers=True, linearised=True)

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.splines.frame)[1] + self.log_sd[0].sum())

    def forward(self, w: Array, priors: Any = None) -> tuple[Array, Array]:
        a, stretching = self.splines.stretched(w[: len(self.splines.origin)])
        terms = self.splines.features(a)
        latent = terms @ self.mode + self._spread(terms, w[len(a) :])
        x = self._permuted(jnp.concatenate([self.splines.origin + self.splines.frame @ a, latent]))
        return x, stretching + terms[1:] @ self.log_sd[1:].sum(axis=1) + jnp.sum(terms @ self.log_shrinking)

    def linearised(self, w: Array) -> tuple[Array, Array]:
        """T(0), and the derivative of T at 0 along w. The nonlinear features do not enter."""
        splines, count = self.splines, len(self.splines.origin)
        a = jax.jvp(splines.stretched, (jnp.zeros_like(w[:count]),), (w[:count],))[1][0]
        latent = a @ self.mode[1 : 1 + count] + self._spread(jnp.ones(1, w.dtype), w[count:])
        parts = (splines.origin, self.mode[0]), (splines.frame @ a, latent)
        centre, change = (self._permuted(jnp.concatenate(each)) for each in parts)
        return centre, change

    def marginals(self, whitening: Any) -> tuple[np.ndarray, np.ndarray]:
        return np.append(self.splines.origin, self.mode[0])[self.places], variances(self, whitening.scale)

    def blocks(self) -> list[tuple[np.ndarray, np.ndarray]]:
        members = self.order[len(self.splines.origin) :][: self.summed.shape[1]]
        return [(np.setdiff1d(self.order, members), self.summed[:0]), (members, self.summed)]

    def _spread(self, terms: Array, w: Array) -> Array:
        """The latent parameters' offset from their mode. `terms` are all the features, or the first few."""
        used, size = slice(len(terms)), self.summed.shape[1]
        field, border = jnp.split(jnp.exp(terms @ self.log_sd[used]) * w, [size])
        first, rest = jnp.split(field, [size - len(self.dense)])
        last = rest[len(rest) - self.followed.shape[1] :]
        rest = rest @ self.dense + _through(self.followed[used], terms, last)
        sweep = self.sweep._replace(weights=self.sweep.weights[..., used])
        field = solve(sweep, terms, jnp.concatenate([first, rest]))
        shrinking = jnp.exp(terms @ self.log_shrinking[used])
        for number, (before, after) in enumerate(jnp.tensordot(terms, self.sums[used], 1)):
            field += (shrinking[number] * after - before) * (self.summed[number] @ field)
        return jnp.pad(field, (0, len(border))) + _through(self.border[used], terms, border)

    def _permuted(self, vector: Array) -> Array:
        return permuted(vector, self.places, self.order)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return named_arrays(self, "field_")

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Field":
        uncrossed = {"field_splines.crossed": np.zeros((2, 0), np.int32)}  # as in format 3
        splines = read_record(Splines, uncrossed | arrays, "field_splines.")
        sweep = read_record(Sweep, arrays, "field_sweep.")
        return read_record(cls, arrays, "field_", splines=splines, sweep=sweep)


def _through(matrices: Array, terms: Array, vector: Array) -> Array:
    """The vector times Σ terms · matrices, as one product that all chains share."""
    return jnp.outer(terms, vector).ravel() @ matrices.reshape(terms.size * vector.size, matrices.shape[2])
