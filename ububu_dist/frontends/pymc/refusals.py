"""Errors for PyMC models that cannot be run. Each names the variable that is the cause."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ububu_dist.density.traced.indices import FROM_ZERO
from ububu_dist.density.user_code import users_line
from ububu_dist.errors import InputError
from ububu_dist.frontends.pymc.graph import Graph
from ububu_dist.frontends.pymc.normalised import is_discrete


def check_variables(model: Any) -> None:
    if not model.free_RVs:
        raise InputError("The PyMC model has no free variable. Leave observed= off the unknowns.")
    for variable in (each for each in model.free_RVs if is_discrete(each) and model.rvs_to_transforms[each]):
        raise InputError(
            f'"{variable.name}" is discrete, and PyMC has transformed it as if it were continuous. Give it '
            f"default_transform=None.{place_of(variable)}"
        )
    if is_random(model.logp()):
        name = next(name for name, term in _terms(model) if is_random(term))
        raise InputError(
            f'The density of "{name}" is random, as with pm.Simulator, which would bias the result. '
            "Give it a likelihood."
        )


def check_indexing(model: Any, outputs: Mapping[str, Any], init: Mapping[str, Any]) -> None:
    """PyMC raises on an index out of range. JAX would read the last entry in its place, or drop the write."""
    import pytensor
    from pytensor.graph.traversal import ancestors

    for name, graph in (*_terms(model), *outputs.items()):
        indexed = [each for each in ancestors([graph]) if each.owner and "Subtensor" in str(each.owner.op)]
        if not indexed:
            continue
        try:
            with (
                pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"),
                np.errstate(all="ignore"),
                warnings.catch_warnings(action="ignore"),
            ):
                options = {"mode": pytensor.compile.mode.Mode("py", None), "on_unused_input": "ignore"}
                function = pytensor.function(model.value_vars, indexed, **options)
                function(
                    *(x.astype(each.dtype) for x, each in zip(init.values(), model.value_vars, strict=True))
                )
        except IndexError as error:
            raise InputError(
                f'"{name}" indexes past the end of an array: {str(error).splitlines()[0]}. {FROM_ZERO}'
                + place_of(model[name])
            ) from None
        except Exception:  # an operation runs only in JAX, so `check_indices` checks it later
            continue


def is_random(variable: Any) -> bool:
    from pytensor.graph.traversal import graph_inputs
    from pytensor.tensor.random.type import RandomType

    return any(isinstance(each.type, RandomType) for each in graph_inputs([variable]))


def unconvertible(
    model: Any, outputs: Mapping[str, Any], init: Mapping[str, Any], error: Exception
) -> InputError:
    """The error for a model that JAX could not trace. Each term and output is tried, to find the cause."""
    values = list(init.values())
    for name, term in _terms(model):
        if fault := _fault(model, term, values, differentiate=True):
            return InputError(
                f'JAX cannot compute the density of "{name}", or its gradient: {fault[0]}. Write it with '
                "other operations, or wrap a JAX function in pytensor.wrap_jax."
                f"{fault[1] or place_of(model[name])}"
            )
    for name, output in outputs.items():
        if fault := _fault(model, output, values, differentiate=False):
            return InputError(
                f'JAX cannot compute "{name}": {fault[0]}. Write it with other operations, or leave it out '
                f"of var_names.{fault[1] or place_of(model[name])}"
            )
    return InputError(f"JAX cannot compute the PyMC model: {_cause(error)}. Write it with other operations.")


def _terms(model: Any) -> Iterator[tuple[str, Any]]:
    return ((each.name, model.logp(each)) for each in (*model.basic_RVs, *model.potentials))


def _fault(model: Any, output: Any, values: list[Any], differentiate: bool) -> tuple[str, str] | None:
    """Why JAX cannot run a graph, and the user's line if it is known; or None if JAX can."""
    from pytensor.link.jax.dispatch import jax_funcify

    try:
        graph = Graph(model, [output])
        for node in graph.operations:
            if jax_funcify.dispatch(type(node.op)) is jax_funcify.dispatch(object):
                return f"the operation {node.op} has no JAX form", place_of(node.outputs[0])
        jax.eval_shape(
            jax.grad(lambda at: graph(at)[0].astype(float), allow_int=True) if differentiate else graph,
            values,
        )
    except Exception as error:
        return _cause(error), ""
    return None


def _cause(error: Exception) -> str:
    return " ".join(str(error).strip().splitlines()[:2]).rstrip(".")[:300]


def place_of(variable: Any) -> str:
    """Quote the user's line that made a variable, from the traceback that PyTensor keeps."""
    return users_line(frame for trace in getattr(variable.tag, "trace", [])[:1] for frame in trace)
