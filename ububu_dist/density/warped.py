"""`Warped`: a posterior with several modes, as a density with one mode from which its draws can be recovered.

This is the Warp-U transformation of Wang, Jones and Meng (2022). Let T_k be an affine map from the first mode
onto mode k, and r_k(x) the share of x that belongs to mode k. Chains move in y, whose density is

    p(y) = Σ_k π(T_k y) r_k(T_k y) |det T_k|,

so all the modes lie on top of the first. If k is drawn in proportion to its term, then x = T_k y has the
posterior's distribution π exactly, whatever the maps and the shares. Their fit affects only the speed.

One more coordinate, u, is standard normal and draws k. So the outputs are functions of the chain's position,
and the density is as smooth as the model's. Coupled chains, HMC and bridge sampling all use it unchanged.

A run may never draw a mode of little weight, though a distant one can hold much of a variance. So means and
sds use every mode at every step (Rao-Blackwellisation). If an output has the mean m(y) and the sd s(y) over
the choice of k, the run averages m(y) + s(y) u in its place, which has the same posterior mean and sd.
"""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ububu_dist.base.layout import MODE_WEIGHTS, Block
from ububu_dist.base.notices import Notice
from ububu_dist.density.interface import LogDensity
from ububu_dist.density.mixture import Warp
from ububu_dist.density.traced.flat import Arrays
from ububu_dist.density.traced.target import Target, to_jax


class Warped(Target):
    """The density of (y, u). Its outputs are the model's at x, then whether x is in each mode.

    If only one mode is kept, there is no u and no further output.
    """

    as_given = False

    def __init__(self, original: LogDensity, warp: Warp) -> None:
        self._adopt(model := to_jax(original))
        self._original, self._model, self._count = original, model, len(warp.maps)
        self.fitted, self.arrays = warp.to_arrays(), (warp, *model.arrays)
        several = self._count > 1
        self.origin = self.start = np.append(warp.mixture.centres[0], [0.0] * several)
        self.parameters += (Block("the choice of mode", ()),) * several
        self.layout += (Block(MODE_WEIGHTS, (reported := warp.members.shape[1],)),) * several
        events = np.zeros(model.reported_parameters, bool), model.events, np.ones(reported * several, bool)
        self.events, self.reports_parameters = np.concatenate(events), False
        self.counts, self.resident, self.row_share = {}, None, self._count * model.row_share
        self.model = dataclasses.replace(
            model.model,
            hessian=None,
            whitening=None,
            start_from=None,
            probabilities=(*model.model.probabilities, MODE_WEIGHTS),
        )

    def exact(self) -> LogDensity:
        return self._original

    def in_float64(self) -> "Warped":
        wide = self._original.in_float64()
        return self if wide is self._original else Warped(wide, self.arrays[0])

    def averaged(self) -> "Warped":
        return (
            self.kept("averaged", lambda: _Averaged(self._original, self.arrays[0]))
            if self._count > 1
            else self
        )

    def in_model(self, x: np.ndarray) -> np.ndarray:
        return self._in_rows(self.located, x, 0)[0]

    def params(self, x: Any) -> Any:
        return self._original.params(self.in_model(x))

    def gradient_doubts(self, x: np.ndarray, scale: np.ndarray) -> list[Notice]:
        return self._original.gradient_doubts(self.in_model(x), scale[: self._model.dimension])

    def uncounted_seconds(self, of_outputs: bool = False) -> float:
        """The outputs need the density too, to choose the mode."""
        own = self._original.uncounted_seconds(of_outputs=True) if of_outputs else 0
        return self._count * (self._original.uncounted_seconds() + own)

    def time_at(self, x: np.ndarray) -> None:
        self._original.time_at(self.in_model(x[None])[0])

    def potential(self, x: Array, arrays: Arrays) -> Array:
        return self.potential_and_gradient(x, arrays)[0]

    def gradient(self, x: Array, arrays: Arrays) -> Array:
        return self.potential_and_gradient(x, arrays)[1]

    def potential_and_gradient(self, x: Array, arrays: Arrays) -> tuple[Array, Array]:
        (_, logs, slopes), u = self._terms(x, arrays), x[self._model.dimension :]
        total, shares = jax.nn.logsumexp(logs), jax.nn.softmax(logs)
        slope = jnp.where(shares[:, None] > 0, shares[:, None] * slopes, 0).sum(axis=0)
        # Outside the support of every term, the gradient is NaN, as the rest of the package expects.
        return jnp.sum(u**2 + math.log(2 * math.pi)) / 2 - total, jnp.concatenate([0 * total - slope, u])

    def located(self, x: Array, arrays: Arrays) -> tuple[Array, Array]:
        """The model's own parameters, and whether they are in each mode."""
        if self._count == 1:
            return x, x[:0]
        points, logs, _ = self._terms(x, arrays)
        below = jnp.cumsum(jax.nn.softmax(jax.lax.stop_gradient(logs)))[:-1] < jax.scipy.special.ndtr(x[-1])
        # Rounding may leave the sum of the shares below 1, and must not choose a mode that has none.
        chosen = jnp.minimum(below.sum(), jnp.max(jnp.arange(self._count) * jnp.isfinite(logs)))
        return points[chosen], arrays[0].members[chosen]

    def derived(self, x: Array, arrays: Arrays) -> Array:
        own, modes = self.located(x, arrays)
        return jnp.concatenate([self._outputs(self._model.derived, own, arrays), modes])

    def differentiable(self, x: Array, arrays: Arrays) -> Array:
        """That of `averaged`, since the control variates are for those outputs."""
        return self._over_modes(self._model.differentiable, x, arrays)

    def priors(self, x: Array, arrays: Arrays) -> tuple[Array, Array]:
        """Those of the first mode, in whose coordinates y is. They only guide the choice of a map."""
        size = self._model.dimension
        location, scale = self._model.priors(x[:size], arrays[1:])
        return jnp.concatenate([location, 0 * x[size:]]), jnp.concatenate([scale, 1 + 0 * x[size:]])

    def _outputs(self, derived: Any, own: Array, arrays: Arrays) -> Array:
        """The model's outputs, at its own parameters."""
        rest = derived(own, arrays[1:]) if self._model.derived_outputs else own[:0]
        return jnp.concatenate([own[: self._model.reported_parameters], rest])

    def _over_modes(self, derived: Any, x: Array, arrays: Arrays) -> Array:
        """m(y) + s(y) u, for each of the model's outputs. Then the probability of each mode, given y."""
        if self._count == 1:
            return self._outputs(derived, x, arrays)
        points, logs, _ = self._terms(x, arrays)
        shares = jax.nn.softmax(logs)
        # A point outside the support has no share, and may have no outputs. The mode's centre has them.
        points = jnp.where(shares[:, None] > 0, points, arrays[0].mixture.centres[: self._count])
        values = jax.vmap(lambda own: self._outputs(derived, own, arrays))(points)
        changes = values - values[0]  # so that an output with one value in every mode keeps it exactly
        variance = shares @ (changes - shares @ changes) ** 2
        sd = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
        return jnp.concatenate([values[0] + shares @ changes + sd * x[-1], shares @ arrays[0].members])

    def _terms(self, x: Array, arrays: Arrays) -> tuple[Array, Array, Array]:
        """For each mode: T_k y, the log of its term, and that log's gradient in y."""
        (mixture, maps, log_factors, *_), y = arrays[0], x[: self._model.dimension]
        points = mixture.centres[: self._count] + maps @ (y - mixture.centres[0])

        def term(point: Array, mode: Array) -> tuple[Array, Array]:
            potential, gradient = self._model.potential_and_gradient(point, arrays[1:])
            log_share, slope = mixture.log_share(point, mode, jnp)
            inside = jnp.isfinite(potential) & jnp.isfinite(gradient).all()
            return jnp.where(inside, log_share - potential, -jnp.inf), jnp.where(inside, slope - gradient, 0)

        logs, slopes = jax.vmap(term)(points, jnp.arange(self._count))
        return points, logs + log_factors, jnp.einsum("ki,kij->kj", slopes, maps)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._original, self.arrays[0])


class _Averaged(Warped):
    def averaged(self) -> Self:
        return self

    def derived(self, x: Array, arrays: Arrays) -> Array:
        return self._over_modes(self._model.derived, x, arrays)
