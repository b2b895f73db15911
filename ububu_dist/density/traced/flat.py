"""A model flattened: the potential U = -log density, and the outputs, on one vector x."""

import dataclasses
import pickle
from collections.abc import Callable, Mapping, Sequence
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ububu_dist.base.layout import Layout, unflatten
from ububu_dist.density.interface import LogDensity
from ububu_dist.density.journal import Usage
from ububu_dist.density.limits import check_layouts
from ububu_dist.density.model import Model
from ububu_dist.density.traced.checks import (
    check_declaration,
    check_density,
    check_gradient_shape,
    check_observables,
    check_priors,
)
from ububu_dist.density.traced.placement import kinds_of, on_host
from ububu_dist.density.traced.safeguards import safeguarded, with_matching_cotangents
from ububu_dist.density.traced.shipping import pickle_by_value
from ububu_dist.density.traced.tracing import CALLBACKS, NATIVE, OPAQUE, Trace, pruned
from ububu_dist.density.traced.trees import flatten, layout_of, split_arrays
from ububu_dist.density.user_code import CallbackLog, blaming_user, call
from ububu_dist.density.workflow import Workflow
from ububu_dist.errors import InputError

Arrays = Sequence[Any]

_SAME_FOR_ANY_DATA = (
    *("opaque", "solves", "native", "calls_back", "_mixed"),
    *("programs", "counts", "guarded", "compiled", "callbacks"),
)


def _safe(method: Callable[..., Any]) -> Callable[..., Any]:
    """Apply `safeguarded` to a method of an opaque model. jit caches the slow rewriting for each dtype."""

    @wraps(method)
    def guarded(target: "FlatModel", *arguments: Any) -> Any:
        if not target.opaque:
            return method(target, *arguments)
        if method not in target.guarded:
            target.guarded[method] = jax.jit(partial(safeguarded, partial(method, target), target.callbacks))
        return target.guarded[method](*arguments)

    return guarded


def _fitting_labels(model: Model) -> Mapping[str, Any]:
    """The labels that fit the parameters. An output, such as a simplex, may differ from them in shape."""
    if model.observables is None or model.keep_parameters:
        return model.labels
    shapes = {block.name: block.shape for block in layout_of(model.init, {})}
    return {name: axes for name, axes in model.labels.items() if tuple(map(len, axes)) == shapes.get(name)}


class FlatModel(LogDensity):
    """The methods that take `arrays` are pure JAX functions of one point, in that point's dtype."""

    def __init__(self, model: Model, like: "FlatModel | None" = None) -> None:
        """Check and flatten the model. The start is its `init`, even if U is not finite there.

        `like` is a model with the same functions and shapes, whose compiled programs this one will share.
        """
        check_declaration(model)
        self.parameters: Layout = layout_of(model.init, _fitting_labels(model))
        self.origin = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(model.init)], dtype=float)
        self.start = self.origin
        self.reports_parameters = model.observables is None or model.keep_parameters
        data, data_arrays = split_arrays(model.data)
        observable_data, observable_arrays = split_arrays(model.observable_data)
        self.arrays: tuple[Any, ...] = (*data_arrays, *observable_arrays)
        self._data_arrays, self.given_arrays = len(data_arrays), len(self.arrays)
        self.workflow = model.workflow
        # Everything that may refer to the user's code, which `__getstate__` pickles by value.
        self._code = (
            dataclasses.replace(model, init=None, data=None, observable_data=None, workflow=Workflow()),
            jax.tree.structure(model.init),
            data,
            None if model.observable_data is None else observable_data,
        )
        self.model, self.scalars = self._code[0], (*data.constants, *observable_data.constants)
        self.opaque, self._mixed, self.callbacks, self.usage = False, False, CallbackLog(), Usage()
        self.programs: dict[str, Any] = {}  # compiled for the host, by name
        self.counts: dict[bool, Any] = {}  # the operations of the gradient (False) and of the outputs (True)
        self.resident: Any = None  # the host's copy of the arrays
        self.guarded: dict[Any, Callable[..., Any]] = {}  # jitted functions, so that each is traced once
        self.compiled: dict[type, dict[str, Any]] = {}  # programs of transformed views, by transform class
        with on_host():
            at = self.origin, kinds_of(self.arrays, np.float64)
            self._lay_out(at)
            if like is None:
                self._examine(at)
            else:
                vars(self).update({name: getattr(like, name) for name in _SAME_FOR_ANY_DATA})
                self.callbacks.latest = None

    def _lay_out(self, at: tuple[np.ndarray, Arrays]) -> None:
        model = self.model
        observed = jax.eval_shape(self._observables, *at) if model.observables else {}
        own = self.parameters if self.reports_parameters else ()
        check_observables(model, observed)
        self.layout = own + layout_of(observed, model.labels, "f")
        kinds = jax.tree.leaves(observed)
        self.events = np.repeat(
            np.array([each.dtype == bool for each in kinds], bool),
            np.array([each.size for each in kinds], int),
        )
        check_layouts(self.parameters, self.layout)

    def _examine(self, at: tuple[np.ndarray, Arrays]) -> None:
        """Trace and check each of the model's functions, before tracing the next one that relies on it."""
        check_density(jax.eval_shape(self.log_density, *at))
        # Whether a callback returns float32 even when the model runs in float64.
        self._mixed = Trace.of(self.potential, *at).calls_back_in(np.float32)
        check_gradient_shape(jax.eval_shape(self.gradient, *at), self.dimension)
        trace = Trace.of(self._everything, *at)
        operations, self.solves = trace.operations, trace.solves
        self.opaque = bool(OPAQUE & operations)  # with a callback, native code or an open-ended loop
        self.native = NATIVE in operations
        self.calls_back = self.native or bool(CALLBACKS & operations)

    @property
    def row_counts(self) -> set[int]:
        """The lengths of the data's arrays. svrg needs there to be only one."""
        return {len(array) for array in self.arrays[: self._data_arrays] if array.ndim}

    def row_count(self) -> int:
        """The number of rows that svrg draws its minibatches from."""
        (rows,) = self.row_counts
        return rows

    def params(self, x: Any) -> Any:
        pieces = unflatten(self.parameters, x)
        return jax.tree.unflatten(self._code[1], pieces.values())

    def data(self, arrays: Arrays, rows: Array | None = None) -> Any:
        own = arrays[: self._data_arrays]
        return self._code[2].fill([array if rows is None or not array.ndim else array[rows] for array in own])

    def log_density(self, x: Array, arrays: Arrays) -> Array:
        if self.model.logdensity is None:
            return self.log_prior(x) + self.log_likelihood(x, arrays, None)
        with blaming_user("The log density"):
            return call(self.model.logdensity, self.params(x), self.data(arrays))

    def log_prior(self, x: Array) -> Array:
        assert self.model.log_prior is not None
        with blaming_user("log_prior"):
            return self.model.log_prior(self.params(x))

    def log_likelihood(self, x: Array, arrays: Arrays, rows: Array | None) -> Array:
        assert self.model.log_likelihood is not None
        with blaming_user("log_likelihood"):
            return jnp.sum(self.model.log_likelihood(self.params(x), self.data(arrays, rows)))

    def _potential(self, x: Array, arrays: Arrays) -> Array:
        return -jnp.asarray(self.log_density(x, arrays), x.dtype)

    potential = _safe(_potential)

    @_safe
    def gradient(self, x: Array, arrays: Arrays) -> Array:
        with blaming_user("The gradient"):
            if self.model.gradient is not None:
                return -flatten(call(self.model.gradient, self.params(x), self.data(arrays)), x.dtype)
            if self.model.logdensity is None:
                return self.prior_gradient(x) + self.likelihood_gradient(x, arrays, None)
            return self._differentiated(x, arrays)[1]

    def step_gradient(self, x: Array, arrays: Arrays) -> Array:
        """A gradient that costs what one step of a run's chains does. It serves only to count that cost."""
        return self.gradient(x, arrays)

    def untransformed(self, arrays: Arrays) -> tuple["FlatModel", Arrays]:
        """The model as a function of x, with its arrays. That is this one, unless it has a map."""
        return self, arrays

    def pulled_back(
        self, at: Callable[[Array], tuple[Array, Any]], point: Array, arrays: Arrays
    ) -> tuple[Array, Any]:
        """The gradient at a point of this view, if `at(x)` gives the gradient in x, and anything else."""
        return at(point)

    def _differentiated(self, x: Array, arrays: Arrays) -> tuple[Array, Array]:
        potential = partial(with_matching_cotangents, self._potential) if self._mixed else self._potential
        return jax.value_and_grad(potential)(x, arrays)

    @_safe
    def potential_and_gradient(self, x: Array, arrays: Arrays) -> tuple[Array, Array]:
        """Both in one pass if the model is opaque, since XLA cannot merge two callbacks or loops."""
        if self.opaque and self.model.logdensity is not None and self.model.gradient is None:
            return self._differentiated(x, arrays)
        return self.potential(x, arrays), self.gradient(x, arrays)

    @_safe
    def prior_gradient(self, x: Array) -> Array:
        return -jax.grad(lambda at: jnp.asarray(self.log_prior(at), x.dtype))(x)

    @_safe
    def likelihood_gradient(self, x: Array, arrays: Arrays, rows: Array | None) -> Array:
        if self.model.likelihood_gradient is None:
            return -jax.grad(self.log_likelihood)(x, arrays, rows)
        with blaming_user("likelihood_gradient"):
            return -flatten(self.model.likelihood_gradient(self.params(x), self.data(arrays, rows)), x.dtype)

    def priors(self, x: Array, arrays: Arrays) -> tuple[Array, Array]:
        """Each coordinate's prior location and scale. Both are NaN where the model does not say."""
        pairs = self._priors(x, arrays) if not self.opaque else self._transparent_priors(x, arrays)
        location, scale = (flatten(parts, x.dtype) for parts in zip(*pairs, strict=True))
        return location, scale

    def _priors(self, x: Array, arrays: Arrays) -> list[list[Array]]:
        given = {}
        if self.model.priors is not None:
            with blaming_user("priors"):
                given = dict(call(self.model.priors, self.params(x), self.data(arrays)))
        check_priors(self.parameters, given)
        return [
            [jnp.broadcast_to(part, block.shape) for part in given.get(block.name, (np.nan, np.nan))]
            for block in self.parameters
        ]

    def _transparent_priors(self, x: Array, arrays: Arrays) -> Any:
        """The priors, with NaN for any that needs an opaque operation. The transport fits those."""
        trace = Trace.of(self._priors, x, arrays)
        return trace.where(lambda leaf: not OPAQUE & leaf.operations, np.nan)(x, arrays)

    @_safe
    def derived(self, x: Array, arrays: Arrays) -> Array:
        """The outputs other than the parameters themselves."""
        return flatten(pruned(self._observables, x, arrays), x.dtype) if self.derived_outputs else x[:0]

    def differentiable(self, x: Array, arrays: Arrays) -> Array:
        """As `derived`, with 0 for any array with no forward-mode derivative, and so no control variate.

        The model's `probabilities` get none either. They are precise without, and theirs would be costly.
        """
        trace = Trace.of(self._observables, x, arrays)
        if not trace.has_forward_mode():
            trace = trace.where(Trace.has_forward_mode, 0)
        found = trace(x, arrays)
        for name in set(self.model.probabilities).intersection(found) if self.model.probabilities else ():
            found[name] = jax.lax.stop_gradient(found[name])
        return flatten(found, x.dtype)

    @_safe
    def derived_slope(self, x: Array, direction: Array, arrays: Arrays) -> Array:
        return jax.jvp(lambda at: self.differentiable(at, arrays), (x,), (direction,))[1]

    def _everything(self, x: Array, arrays: Arrays) -> Any:
        return self.potential(x, arrays), self.gradient(x, arrays), self.derived(x, arrays)

    def _observables(self, x: Array, arrays: Arrays) -> Any:
        assert self.model.observables is not None
        own = self._code[3]
        data = self.data(arrays) if own is None else own.fill(arrays[self._data_arrays :])
        with blaming_user("observables"):
            return call(self.model.observables, self.params(x), data)

    def __getstate__(self) -> dict[str, Any]:
        return {
            **vars(self),
            "_code": pickle_by_value(self._code),
            "guarded": {},
            "compiled": {},
            "programs": {},
            "resident": None,
            "model": None,
            "workflow": Workflow(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        try:
            code = pickle.loads(state["_code"])
        except ImportError as error:
            raise InputError(
                f"A worker cannot load the model: {error}. Install that on every node."
            ) from None
        vars(self).update(state, _code=code, model=code[0])
