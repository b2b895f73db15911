"""The prior of a model that gives each parameter its own density, as NumPyro's and PyMC's do."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ububu_dist.base.compiling import Effort
from ububu_dist.density.interface import in_rows
from ububu_dist.density.traced.placement import on_host
from ububu_dist.density.traced.widening import widened
from ububu_dist.density.workflow import Constant
from ububu_dist.frontends.integral import Integrand, LogMass, restricted
from ububu_dist.frontends.prior_mass import Prior, PriorGroup, normalising

_AT_ONCE = 64  # points


class SitePriors(NamedTuple):
    log_densities: Callable[[Any], Mapping[str, Any]]  # each parameter's log prior, with its Jacobian
    normalised: Collection[str]  # the parameters whose priors are known to integrate to 1
    constrained: Collection[str]
    flat: Collection[str]
    free_terms: Sequence[str]  # as in `Prior`
    in_free_terms: Sequence[str]

    def constant(self, draws: Mapping[str, np.ndarray]) -> Constant:
        """The constant that normalises these priors, given some posterior draws of the parameters."""
        points = np.hstack([each.reshape(len(each), -1) for each in jax.tree.leaves(draws)])
        with on_host():
            unravel = ravel_pytree(jax.tree.map(lambda each: each[0], draws))[1]
            places = jax.device_get(unravel(jnp.arange(points.shape[1], dtype=float)))
        names = [name for name in draws if places[name].size]
        coordinates = {name: places[name].ravel().astype(int) for name in names}

        def at_point(x: Any) -> Any:
            found = widened(self.log_densities, unravel(x))
            return jnp.stack([found[name] for name in names])

        compiled = Effort.SOME.jit(jax.vmap(at_point))

        def at_rows(rows: np.ndarray) -> np.ndarray:
            """Each parameter's log prior at each row, [rows, parameters]."""
            with on_host():
                return in_rows(lambda batch: [compiled(batch)], rows, _AT_ONCE)[0]

        def given(name: str, x: np.ndarray) -> Integrand:
            return restricted(lambda rows: at_rows(rows)[:, names.index(name)], x, coordinates[name])

        def defined(rows: np.ndarray) -> np.ndarray:
            found, normalised = at_rows(rows), np.isin(names, list(self.normalised))
            return np.where(normalised, np.isfinite(found), ~np.isnan(found)).all(axis=1)

        groups = [
            PriorGroup(
                [name],
                coordinates[name],
                partial(given, name),
                LogMass(0.0) if name in self.normalised else None,
                name in self.constrained,
                flat=name in self.flat,
            )
            for name in names
        ]
        return normalising(Prior(groups, defined, self.in_free_terms, self.free_terms), points)
