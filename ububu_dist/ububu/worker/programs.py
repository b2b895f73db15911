"""The jitted functions of one model, in whitened coordinates."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ububu_dist.base.compiling import Effort
from ububu_dist.base.devices import CPU, Device
from ububu_dist.density.rows.surrogate import Surrogate
from ububu_dist.density.traced.placement import default_device
from ububu_dist.density.traced.target import Target
from ububu_dist.job.options import METHODS, LadderSettings
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.linear.basic import Whitening
from ububu_dist.transforms.linear.layouts import for_kernels
from ububu_dist.transforms.pullback import TRANSPORT_SECONDS, Transported
from ububu_dist.ububu.kernels.gradients import Anchor, Approximate, Exact, Expanded, Gradient, Svrg
from ububu_dist.ububu.kernels.ladder import Climb, EventTable, LadderFunctions, as_seen, run_ladder
from ububu_dist.ububu.kernels.loops import Loop
from ububu_dist.ububu.kernels.observation import Fitted, Observation, Observer
from ububu_dist.ububu.kernels.schedule import Action, step_action

_MINIBATCH_CACHE = 1 / 16  # the share of the cache for one chain's block of minibatch rows
# Rough counts for a default run. Fitting nonlinear control variates takes four times as many points.
_RUN_STEPS, _PILOT_POINTS = 500_000, 6000
_LARGE = 2000  # coordinates. With more, generating the noise alone repays full optimisation.
_FEWEST_BLOCK_ROWS = 256  # fewer make slow products


class Operands(NamedTuple):
    """The arrays that every call reads. As arguments, they are not compiled in as constants."""

    centre: Array
    whitening: Whitening
    arrays: Any
    fitted: Fitted = Fitted()
    grid: Array | None = None

    @classmethod
    def of(cls, geometry: Geometry, target: Target, device: Device = CPU) -> "Operands":
        """The operands, as arrays that are still on the host."""
        return cls(geometry.centre, for_kernels(geometry.whitening, device), target.arrays)  # type: ignore[arg-type]

    def locate(self, z: Array) -> Array:
        return self.centre + self.whitening.apply(z)


class Variant(NamedTuple):
    """The only settings that a compiled ladder depends on."""

    gradients: str
    minibatch: int | None
    control_variates: bool
    tamed: bool
    rebound: bool
    thinned: bool
    traced: bool
    metropolised: bool
    expanded: bool

    @classmethod
    def of(cls, settings: LadderSettings) -> "Variant":
        return cls(
            settings.gradients,
            settings.minibatch,
            settings.control_variates,
            settings.kick_limit is not None,
            settings.rebound,
            settings.thinning is not None,
            bool(settings.quantiles),
            settings.metropolised,
            settings.expanded,
        )


class Observed(NamedTuple):
    """Each chain's sums of thinned outputs."""

    statistics: Observation
    above: Array | None  # the number of observations above each grid point


class _Efforts(NamedTuple):
    run: Effort
    gradients: Effort  # the pilot's
    outputs: Effort

    @classmethod
    def of(cls, target: Target, device: Device) -> "_Efforts":
        if device.is_gpu or default_device().platform != "cpu":
            return cls(Effort.GPU, Effort.GPU, Effort.GPU)
        transported = isinstance(target, Transported)
        model = target.original if isinstance(target, Transported) else target
        each = transported * TRANSPORT_SECONDS * target.dimension
        # A transform gains nothing from full optimisation, and no run is short enough to gain from the least.
        full = model.effort(_RUN_STEPS) is Effort.FULL or target.dimension > _LARGE
        run = Effort.FULL if full else Effort.SOME
        points = _PILOT_POINTS * (1 + 3 * transported)
        return cls(run, model.effort(points, each), model.effort(points, each, of_outputs=True))


def _outputs(target: Target, operands: Operands, z: Array) -> Array:
    x = operands.locate(z)
    return jnp.concatenate([x[: target.reported_parameters], target.derived(x, operands.arrays)])


class Programs:
    def __init__(self, target: Target, device: Device) -> None:
        """Call the programs only inside `shaped_for(device)`."""
        self.target, self._averaged, self.device = target, target.averaged(), device
        efforts = _Efforts.of(target, device)
        self._fused, self._unfused = self._ladders(efforts.run), self._ladders(Effort.UNFUSED)
        self.check_again()
        self.evaluate = efforts.gradients.jit(jax.vmap(self.potential_and_gradient, (None, 0)))
        self.bends = efforts.gradients.jit(jax.vmap(self._bend_and_slopes, (None, 0)))
        self.outputs = self.averaged = efforts.outputs.jit(jax.vmap(partial(_outputs, target), (None, 0)))
        if self._averaged is not target:
            self.averaged = efforts.outputs.jit(jax.vmap(partial(_outputs, self._averaged), (None, 0)))
        self.outputs_in_batches = self.jit(self._outputs_in_batches)
        self.located = efforts.outputs.jit(jax.vmap(self._located, (None, 0)))
        self.output_slopes = efforts.outputs.jit(jax.vmap(self._output_slope, (None, None, 0)))
        self.jacobian_rows = efforts.outputs.jit(jax.vmap(self._jacobian_row, (None, 0)))
        self.jacobian_columns = efforts.outputs.jit(jax.vmap(self._jacobian_column, (None, 0)))

    def _ladders(self, effort: Effort) -> tuple[Any, Any, Any]:
        jit = effort.jit
        ladder = jit(partial(self._ladder), static_argnums=(0, 1))  # a new function, so it is traced again
        return jit, ladder, jit(self._observe, static_argnums=0)

    def check_again(self) -> None:
        """Use the usual ladders, and forget which have had their gradients checked, as for new data."""
        self.jit, self.ladder, self.observe = self._fused
        self.compared: set[Any] = set()

    def unfuse(self) -> None:
        """From now on, use ladders that are compiled without fusion."""
        (self.jit, self.ladder, self.observe), self.compared = self._unfused, set()

    def potential(self, operands: Operands, positions: Array) -> Array:
        """U. A run needs it only once per chain, so it reuses `evaluate` and compiles nothing new."""
        return self.evaluate(operands, positions)[0]

    def gradient(self, operands: Operands, z: Array) -> Array:
        return operands.whitening.transpose(self.target.gradient(operands.locate(z), operands.arrays))

    def observer(self, operands: Operands, derived_centre: Array) -> Observer:
        target, arrays = self.target, operands.arrays
        return Observer(
            operands.centre,
            operands.whitening,
            self.target.reports_parameters,
            (lambda x: target.derived(x, arrays)) if target.derived_outputs else None,
            derived_centre,
            partial(self._slope, operands),
            partial(self._bend, operands),
            operands.fitted,
            operands.grid,
            None if self._averaged is target else lambda x: self._averaged.derived(x, arrays),
        )

    def parts(
        self, variant: Variant, operands: Operands, derived_centre: Array, rungs: int
    ) -> LadderFunctions:
        observer = self.observer(operands, derived_centre)
        actions = [Action.IDLE, step_action(variant.metropolised, variant.expanded)]
        if METHODS[variant.gradients].laplace_base and not variant.expanded:
            actions += [Action.ESTIMATE, Action.ROTATE]
        if variant.thinned:
            observer = observer._replace(parameters=False, derived=None, grid=None)
        elif not (variant.control_variates or variant.metropolised):
            actions += [Action.OBSERVE]
        estimator = self._estimator(variant, operands, rungs)
        evaluate = partial(self.potential_and_gradient, operands)
        flags = variant.control_variates, variant.tamed, variant.rebound
        lazy = self.target.native and not isinstance(self.target, Transported)
        return LadderFunctions(estimator, evaluate, observer, *flags, actions, lazy_outputs=lazy)

    def _estimator(self, variant: Variant, operands: Operands, rungs: int) -> Gradient:
        if variant.minibatch is None:
            exact = partial(self._gradient_inside if variant.rebound else self.gradient, operands)
            return Exact(exact) if variant.gradients == "exact" else Approximate(exact)
        if variant.expanded:
            return self._expanded(variant, operands, rungs)
        (rows,) = self.target.row_counts
        elements = self.device.block(_MINIBATCH_CACHE)
        row = sum(array[0].size for array in self.target.arrays if array.ndim)
        return Svrg(
            operands.locate,
            operands.whitening.transpose,
            self.target.prior_gradient,
            lambda x, chosen: self.target.likelihood_gradient(x, operands.arrays, chosen),
            rows,
            variant.minibatch,
            variant.minibatch if elements is None else max(elements // row, _FEWEST_BLOCK_ROWS),
            rungs - 1,
        )

    def _expanded(self, variant: Variant, operands: Operands, rungs: int) -> Expanded:
        model, arrays = self.target.untransformed(operands.arrays)
        assert isinstance(model, Surrogate)

        def through_map(z: Array, at: Callable[[Array], tuple[Array, Anchor]]) -> tuple[Array, Anchor]:
            gradient, anchor = self.target.pulled_back(at, operands.locate(z), operands.arrays)
            if variant.rebound:
                gradient = jnp.where(
                    jnp.isfinite(self.potential_and_gradient(operands, z)[0]), gradient, jnp.nan
                )
            return operands.whitening.transpose(gradient), anchor

        return Expanded(
            through_map,
            partial(model.draw_minibatch, arrays=arrays),
            partial(model.minibatch_gradient, arrays=arrays),
            partial(model.exact().gradient, arrays=arrays),
            variant.minibatch or 0,
            rungs - 1,
        )

    def _ladder(
        self,
        variant: Variant,
        loop: Loop | None,
        operands: Operands,
        derived_centre: Array,
        program: EventTable,
        keys: Array,
        climb: Climb,
    ) -> Climb:
        parts = self.parts(variant, operands, derived_centre, len(climb.rungs.position))
        return run_ladder(parts, loop, program, keys, climb)

    def _observe(
        self, variant: Variant, operands: Operands, derived_centre: Array, positions: Array, count: Array
    ) -> Observed:
        """Sum the statistics over the first `count` of `positions`, [marks, chains, dimension]."""
        observer = self.observer(operands, derived_centre)

        @jax.vmap
        def statistics(z: Array) -> Observed:
            gradient = (self._gradient_inside if variant.rebound else self.gradient)(operands, z)
            if variant.rebound:
                z, gradient = as_seen(z, gradient)[:2]
            observation, values = observer.observe(z, gradient if variant.control_variates else None)
            above = None if operands.grid is None else (operands.grid < jnp.asarray(values)).astype(z.dtype)
            return Observed(observer.statistics(observation), above)

        def add(at: Array, totals: Observed) -> Observed:
            return jax.tree.map(jnp.add, totals, statistics(positions[at]))

        if len(positions) == 1:
            return statistics(positions[0])
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(statistics, positions[0]))
        return lax.fori_loop(0, count, add, nothing)

    def _gradient_inside(self, operands: Operands, z: Array) -> Array:
        """The gradient, but NaN outside the support, where JAX often returns a finite value."""
        potential, gradient = self.potential_and_gradient(operands, z)
        return jnp.where(jnp.isfinite(potential), gradient, jnp.nan)

    def potential_and_gradient(self, operands: Operands, z: Array) -> tuple[Array, Array]:
        potential, gradient = self.target.potential_and_gradient(operands.locate(z), operands.arrays)
        return potential, operands.whitening.transpose(gradient)

    def _outputs_in_batches(self, operands: Operands, z: Array) -> Array:
        """Takes [batches, points, dimension], and computes one batch after another."""
        return jax.lax.map(jax.vmap(partial(_outputs, self.target, operands)), z)

    def _located(self, operands: Operands, z: Array) -> Array:
        w = operands.locate(z)
        return self.target.forward(w, operands.arrays)[0] if isinstance(self.target, Transported) else w

    def _bend(self, operands: Operands, first: Array, second: Array) -> Array:
        def curvature(x: Array) -> Array:
            return jax.jvp(lambda at: self.target.gradient(at, operands.arrays), (x,), (first,))[1]

        return operands.whitening.transpose(jax.jvp(curvature, (operands.centre,), (second,))[1])

    def _bend_and_slopes(self, operands: Operands, pair: Array) -> tuple[Array, Array]:
        first, second = jax.vmap(operands.whitening.apply)(pair)
        slopes = [first[: self.target.reported_parameters]]
        if self.target.derived_outputs:
            slopes.append(self.target.derived_slope(operands.centre, first, operands.arrays))
        return self._bend(operands, first, second), jnp.concatenate(slopes)

    def _output_slope(self, operands: Operands, output: Array, z: Array) -> Array:
        return jax.grad(lambda x: self.target.differentiable(x, operands.arrays)[output])(operands.locate(z))

    def _jacobian_row(self, operands: Operands, output: Array) -> Array:
        """‖J_i‖² of one derived output."""
        row = self._output_slope(operands, output, jnp.zeros_like(operands.centre))
        return jnp.sum(operands.whitening.transpose(row) ** 2)

    def _jacobian_column(self, operands: Operands, coordinate: Array) -> Array:
        """One coordinate's part in ‖J_i‖², for every derived output."""
        direction = operands.whitening.apply(
            jax.nn.one_hot(coordinate, self.target.dimension, dtype=operands.centre.dtype)
        )
        return self._slope(operands, direction) ** 2

    def _slope(self, operands: Operands, offset: Array) -> Array:
        """The derived outputs' derivative at the centre. Secants are in w, or in x if `traits.linearised`."""
        target, secants = self.target, operands.fitted.secants
        if not (isinstance(target, Transported) and target.traits.linearised):
            if secants:
                return secants.project(offset)
            return target.derived_slope(operands.centre, offset, operands.arrays)
        (centre, offset), model = operands.arrays[0].linearised(offset), target.original
        if secants:
            return secants.project(offset)
        derived = (
            model.derived_slope(centre, offset, operands.arrays[1:]) if model.derived_outputs else offset[:0]
        )
        return jnp.concatenate([offset[: model.reported_parameters], derived])
