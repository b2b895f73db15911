"""Applying any whitening to NumPy arrays. Only a model's own whitening needs JAX for that."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ububu_dist.errors import InputError
from ububu_dist.job.options import MAX_DENSE_DIMENSION
from ububu_dist.mcmc.hmc import Evaluate
from ububu_dist.transforms.linear.basic import BUILT_IN, Whitening


class OnHost(NamedTuple):
    """Applies a whitening in float64. Takes and returns NumPy arrays, [dimension] or [points, dimension]."""

    whitening: Whitening

    def apply(self, z: np.ndarray) -> np.ndarray:
        return self._by_row(self.whitening.apply, z)

    def transpose(self, gradient: np.ndarray) -> np.ndarray:
        return self._by_row(self.whitening.transpose, gradient)

    def variances(self) -> np.ndarray:
        return self._by_row(lambda _: self.whitening.variances(), np.zeros(0))

    def log_determinant(self, dimension: int) -> float:
        """Returns log |det A|. Raises InputError if a large whitening has no method for it."""
        if own := getattr(self.whitening, "log_determinant", None):
            return float(own())
        if dimension > MAX_DENSE_DIMENSION:
            raise InputError("The evidence needs the whitening's log |det A|. Add a method log_determinant.")
        return float(np.linalg.slogdet(self.apply(np.eye(dimension)))[1])

    def _by_row(self, function: Callable[[Any], Any], rows: np.ndarray) -> np.ndarray:
        if type(self.whitening) in BUILT_IN:
            return function(rows)
        import jax

        from ububu_dist.density.traced.placement import on_host

        with on_host():  # one `map`, because a whitening's own loops are compiled again at each call
            return np.array(function(rows) if rows.ndim == 1 else jax.lax.map(function, rows))


def whitened(evaluate: Evaluate, origin: np.ndarray, whitening: Whitening) -> Evaluate:
    """Returns `evaluate` as a function of z, where x = origin + A z. `origin` may have a row per chain."""
    by_rows: Any = whitening if type(whitening) in BUILT_IN else OnHost(whitening)

    def in_z(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        potential, gradient = evaluate(origin + by_rows.apply(z))
        return potential, by_rows.transpose(gradient)

    return in_z
