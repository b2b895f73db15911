"""PyTensor graphs as JAX functions, in either precision, that can be sent to a worker."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ububu_dist.frontends.pymc.operations import register_operations

_LEFT_TO_XLA = ("fusion", "inplace", "BlasOpt", "cxx_only")
_SMALL = 64  # elements. A constant up to this size is compiled in, and may be a shape or a set of axes.

Params = Mapping[str, Any]


@cache
def load_back_end() -> None:
    """Import PyMC's JAX back end, and undo its global changes to JAX's precision and to XLA_FLAGS."""
    with ThreadPoolExecutor(1) as other:  # a new thread sees the global precision, not an override
        wide = other.submit(lambda: jax.config.values["jax_enable_x64"]).result()
    flags = os.environ.get("XLA_FLAGS")
    try:
        import_module("pymc.sampling.jax")
    finally:
        jax.config.update("jax_enable_x64", wide)
        os.environ.pop("XLA_FLAGS", None)
        os.environ.update({} if flags is None else {"XLA_FLAGS": flags})
    register_operations()


class Graph:
    """A function of the model's value variables, and then of `arrays`, which hold its larger constants."""

    def __init__(self, model: Any, outputs: Sequence[Any], inputs: Sequence[Any] | None = None) -> None:
        """`outputs` are in terms of `inputs`, by default the value variables. Any `pm.Data` is read now."""
        from pymc.logprob.utils import local_check_parameter_to_ninf_switch
        from pytensor.compile import SharedVariable, mode
        from pytensor.graph.fg import FunctionGraph
        from pytensor.graph.replace import clone_replace
        from pytensor.graph.rewriting.basic import in2out
        from pytensor.graph.traversal import graph_inputs

        load_back_end()
        shared = [each for each in graph_inputs(outputs) if isinstance(each, SharedVariable)]
        frozen = {each: each.type.make_constant(each.get_value()) for each in shared}
        graph = FunctionGraph(
            list(inputs or model.value_vars), clone_replace(list(outputs), frozen), clone=True
        )
        if model.check_bounds:
            # As in PyMC's own sampler. Its JAX back end drops these checks, which changes the support.
            in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
        mode.JAX.excluding(*_LEFT_TO_XLA).optimizer.rewrite(graph)
        self._graph = graph

    def __getstate__(self) -> tuple[list[Any], list[Any]]:
        return self._graph.inputs, self._graph.outputs

    def __setstate__(self, state: tuple[list[Any], list[Any]]) -> None:
        from pytensor.graph.fg import FunctionGraph

        self._graph = FunctionGraph(*state, clone=True)

    @property
    def operations(self) -> list[Any]:
        return self._graph.toposort()

    @property
    def chooses(self) -> bool:
        """Whether the graph has a switch with no constant input. Its unused branch may overflow."""
        from pytensor.graph.basic import Constant
        from pytensor.scalar.basic import Switch

        switches = (
            node for node in self.operations if isinstance(getattr(node.op, "scalar_op", None), Switch)
        )
        return any(not any(isinstance(each, Constant) for each in node.inputs) for node in switches)

    def lifted(self) -> tuple["Graph", list[np.ndarray]]:
        """Returns the graph with its large constants as further inputs, and the values of those constants."""
        from pytensor.graph.replace import clone_replace
        from pytensor.graph.traversal import graph_inputs
        from pytensor.tensor.variable import TensorConstant

        inputs, outputs = self.__getstate__()
        constants = [each for each in graph_inputs(outputs) if isinstance(each, TensorConstant)]
        # JAX needs to see a mask's values, to know the shape that it selects.
        given = {each: each.type() for each in constants if each.data.size > _SMALL and each.dtype != "bool"}
        graph = object.__new__(Graph)
        graph.__setstate__(([*inputs, *given.values()], clone_replace(outputs, given)))
        return graph, [np.asarray(each.data) for each in given]

    def __call__(self, values: Sequence[Array], arrays: Sequence[Array] = ()) -> list[Array]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Explicitly requested dtype|Skipping .* Op|Split node does not")
            return [jnp.asarray(each) for each in self._function()(*values, *arrays)]

    def _function(self) -> Callable[..., Any]:
        """Convert to JAX. This is done for each trace, since constants take the current precision."""
        load_back_end()
        from pytensor.link.jax.dispatch import jax_funcify

        with jax.ensure_compile_time_eval():
            return jax_funcify(self._graph)


def with_arrays(graph: Graph, init: Params, arrays: list[np.ndarray]) -> Callable[[Params, Any], list[Any]]:
    """The graph as a function of `(params, data)`. Its large constants are moved to `arrays` if possible."""
    lifted, own = graph.lifted()
    try:
        jax.eval_shape(lifted, list(init.values()), own)
    except Exception:
        lifted, own = graph, []
    places = [_place_among(arrays, array) for array in own]
    return lambda params, data: lifted(list(params.values()), [data[at] for at in places])


def _place_among(arrays: list[np.ndarray], array: np.ndarray) -> int:
    for place, other in enumerate(arrays):
        if other.dtype == array.dtype and np.array_equal(other, array):
            return place
    arrays.append(array)
    return len(arrays) - 1


def own_gradient(
    density: Any, model: Any, inputs: Sequence[Any], init: Params, arrays: list[np.ndarray]
) -> Callable[[Params, Any], list[Any]] | None:
    """PyTensor's gradient, if JAX can run it. JAX's is NaN where a switch's unused branch overflows.

    `init` has a value for each of `inputs`. The gradient is in those that are real.
    """
    import pytensor
    from pymc.pytensorf import rewrite_pregrad

    with suppress(Exception):
        real = [each for each in inputs if each.dtype != "bool"]
        slopes = pytensor.grad(rewrite_pregrad(density), real, disconnected_inputs="ignore")
        gradient = jax.jit(with_arrays(Graph(model, slopes, inputs), init, arrays))
        jax.eval_shape(gradient, init, arrays)
        return gradient
    return None
