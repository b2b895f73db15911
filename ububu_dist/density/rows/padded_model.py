"""`PaddedModel`: a JAX model in a form that holds none of its data, so that others can share its code."""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ububu_dist.base.compiling import Effort
from ububu_dist.base.layout import Layout
from ububu_dist.density.fingerprint import data_hash, probe_offsets
from ububu_dist.density.model import Model
from ububu_dist.density.rows.choice import FEWEST_ROWS
from ububu_dist.density.rows.graph import NoRows, Traced, apply
from ububu_dist.density.rows.padding import PaddedProgram
from ububu_dist.density.traced.host import HostModel
from ububu_dist.density.traced.placement import kinds_of, on_host
from ububu_dist.density.traced.tracing import CALLBACKS, NATIVE, Trace
from ububu_dist.density.traced.trees import layout_of, split_arrays
from ububu_dist.density.user_code import call


class PaddedModel:
    """A model's functions, traced as functions of its parameters and of a `PaddedProgram`'s arrays.

    It must be built in float64. Building raises NoRows if the model cannot or should not share code.

    Attributes:
        traces: Each function, under the name of its attribute in `Model`.
        layout: The outputs, as the model declares them.
        axes: For each output that is padded, by name, the axis of its rows.
    """

    def __init__(self, model: Model) -> None:
        (self._own, arrays), (self._other, more) = map(split_arrays, (model.data, model.observable_data))
        self._model, self._data, self._given = model, self._own.fill(arrays), (arrays, more)
        if model.whitening is not None:
            raise NoRows("its whitening may hold data of its own")
        if max((length for array in (*arrays, *more) for length in array.shape), default=0) >= FEWEST_ROWS:
            raise NoRows("it is large enough to repay its own code, and perhaps to be subsampled")
        params = jax.tree.map(lambda leaf: Traced(np.shape(leaf), np.dtype(float), True), model.init)
        arguments, structure = jax.tree.flatten((params, *jax.tree.map(_constant, self._given)))
        nodes = apply(lambda *flat: self._functions(*jax.tree.unflatten(structure, flat)), *arguments)
        reported = jax.tree.leaves(nodes.get("observables"))
        self._program = PaddedProgram(jax.tree.leaves(params), jax.tree.leaves(nodes), reported)
        self._kinds = _kinds(params), kinds_of(self._program.arrays, float)
        self.traces = {
            role: Trace.of(partial(self._padded, own), *self._kinds) for role, own in nodes.items()
        }
        if any({*CALLBACKS, NATIVE} & trace.operations for trace in self.traces.values()):
            raise NoRows("code outside JAX may hold data of its own")
        derived, axes = (
            layout_of(_kinds(nodes.get("observables")), model.labels, "f"),
            self._program.padded_axes,
        )
        own = layout_of(model.init, model.labels) if not reported or model.keep_parameters else ()
        self.layout = own + derived
        self.axes = {
            block.name: axes[node] for block, node in zip(derived, reported, strict=True) if node in axes
        }

    def form(self) -> tuple[Hashable, ...]:
        """A key that is equal for models whose compiled code would be the same. It hashes XLA's own input."""

        def every(params: Any, arrays: Any) -> Any:
            return {role: trace(params, arrays) for role, trace in self.traces.items()}

        text = jax.jit(every, keep_unused=True).lower(*self._kinds).as_text()
        trees = jax.tree.structure(self._kinds), *(trace.results for trace in self.traces.values())
        return (
            hashlib.sha256(text.encode()).hexdigest(),
            trees,
            self._model.well_behaved,
            self._model.keep_parameters,
        )

    def as_model(self, traces: Mapping[str, Trace], layout: Layout) -> Model:
        """The padded model. `traces` are those of any model of the same form, and `layout` is padded."""
        model, arrays = self._model, [array for own in self._given for array in own]
        functions: dict[str, Any] = dict.fromkeys(("log_prior", "log_likelihood", "likelihood_gradient"))
        functions |= {role: partial(_traced, trace) for role, trace in traces.items()}
        if model.hessian is not None:
            functions["hessian"] = partial(_with_data, model.hessian, self._data)
        if (start_from := model.start_from) is not None:
            functions["start_from"] = lambda given, key, _: call(partial(start_from, given), key, self._data)
        return dataclasses.replace(
            model,
            **functions,
            data=self._program.arrays,
            observable_data=None,
            labels={**model.labels, **{block.name: block.labels for block in layout if block.labels}},
            hashes={**model.hashes, "arrays": data_hash(arrays if model.hash_data else ())},
            hash_data=False,
        )

    def confirm(self, padded: HostModel) -> None:
        """Raise NoRows unless the padded density is the model's own, at a point near its `init`."""
        x = padded.origin + probe_offsets(padded.dimension, 0) / 10
        with on_host():
            as_written = Effort.LEAST.jit(lambda *at: self._functions(*at)["logdensity"])
            expected = as_written(
                padded.params(x), *jax.tree.map(lambda each: _constant(each).value, self._given)
            )
        if not np.allclose(-np.asarray(expected), padded.evaluate(x)[0], equal_nan=True):
            raise NoRows("the padded rows do not add up to its density")

    def _functions(self, params: Any, arrays: Sequence[Any], more: Sequence[Any]) -> dict[str, Any]:
        model, data = self._model, self._own.fill(arrays)
        found = {
            role: call(function, params, data)
            for role in ("logdensity", "gradient", "priors")
            if (function := getattr(model, role)) is not None
        }
        if model.logdensity is None:
            assert model.log_prior is not None and model.log_likelihood is not None
            found["logdensity"] = model.log_prior(params) + jnp.sum(model.log_likelihood(params, data))
        if model.observables is not None:
            theirs = data if model.observable_data is None else self._other.fill(more)
            found["observables"] = call(model.observables, params, theirs)
        return found

    def _padded(self, nodes: Any, params: Any, arrays: Sequence[Any]) -> Any:
        leaves, structure = jax.tree.flatten(nodes)
        return jax.tree.unflatten(structure, self._program(leaves, jax.tree.leaves(params), arrays))


def _constant(array: np.ndarray) -> Traced:
    kind = kinds_of(array, float)
    return Traced(kind.shape, kind.dtype, False, value=np.asarray(array, kind.dtype))


def _kinds(nodes: Any) -> Any:
    return jax.tree.map(lambda node: node.kind, nodes)


def _traced(trace: Trace, params: Any, arrays: Any) -> Any:
    return trace(params, arrays)


def _with_data(function: Callable[..., Any], data: Any, params: Any, _: Any) -> Any:
    return call(function, params, data)
