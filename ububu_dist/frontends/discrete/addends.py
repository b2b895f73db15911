"""Splits a term that is a sum, such as a `Potential` of `logp.sum()`, into its addends.

The sum may read every entry of a discrete parameter, and each addend only a few. The *addends* of an array
have its shape and one more axis, along which they add up to it.
"""

import math
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from ububu_dist.frontends.discrete.program import Joint, rewritten

# For each operation that is linear in some of its arguments together, their positions
_LINEAR = dict.fromkeys(
    ("add", "sub", "neg", "broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "transpose"),
    slice(None),
) | {"select_n": slice(1, None), "div": slice(1)}


def in_addends(terms: Joint, names: Collection[str]) -> Joint:
    """The function that gives the addends of each array of terms. Those not in `names` have one addend."""

    def addends(params: Any, values: Any, data: Any) -> dict[str, Array]:
        if not names:
            return {name: jnp.asarray(each)[..., None] for name, each in terms(params, values, data).items()}
        trace = rewritten(terms, params, values, data)
        whole, split = _run(trace.program, *jax.tree.leaves((params, values, data)))
        whole, split = (jax.tree.unflatten(trace.results, each) for each in (whole, split))
        return {name: split[name] if name in names else whole[name] for name in whole}

    return addends


def _run(program: Any, *arguments: Any) -> tuple[list[Array], list[Array]]:
    """The results of a closed jaxpr with one addend each, and with as many as can be found."""
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))
    split: dict[Any, Array] = {}

    def value(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    def addends(variable: Any) -> Array | None:
        return None if isinstance(variable, Literal) else split.get(variable)

    for equation in jaxpr.eqns:
        primitive, inputs = equation.primitive, list(map(value, equation.invars))
        results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
        values.update(
            zip(equation.outvars, results if primitive.multiple_results else [results], strict=True)
        )
        if (found := _addends(equation, inputs, list(map(addends, equation.invars)))) is not None:
            split[equation.outvars[0]] = found
    whole = [jnp.asarray(value(each))[..., None] for each in jaxpr.outvars]
    found_all = map(addends, jaxpr.outvars)
    return whole, [own if each is None else each for own, each in zip(whole, found_all, strict=True)]


def _addends(equation: Any, inputs: list[Any], split: list[Array | None]) -> Array | None:
    """The addends of an equation's result, given any of its inputs'; or None if it is not split."""
    name, places = equation.primitive.name, range(len(inputs))

    def own(at: int) -> Array:
        return jnp.asarray(inputs[at])[..., None] if (found := split[at]) is None else found

    known = [at for at in places if split[at] is not None]
    if name not in (*_LINEAR, "mul", "reduce_sum") or not (known or name == "reduce_sum"):
        return None
    result = equation.outvars[0].aval
    if not jnp.issubdtype(result.dtype, jnp.inexact if name == "div" else jnp.number):
        return None
    if name == "reduce_sum":
        axes = (*equation.params["axes"], -1)
        count = math.prod(own(0).shape[axis] for axis in axes)
        return jnp.moveaxis(own(0), axes, range(-len(axes), 0)).reshape(*result.shape, count)
    linear = known[:1] if name == "mul" else places[_LINEAR[name]]
    is_rounding = jnp.issubdtype(inputs[0].dtype, jnp.inexact) and not jnp.issubdtype(
        result.dtype, jnp.inexact
    )
    # A sum that many elements share stays whole, since its addends would be repeated for each of them.
    if is_rounding or not any(at in linear and inputs[at].size == result.size for at in known):
        return None

    def with_only(at: int) -> Array:
        """The result's addends, where every linear argument but this one is 0."""
        rest = [jnp.zeros_like(each) if place in linear else each for place, each in enumerate(inputs)]
        is_shared = jnp.size(inputs[at]) < result.size
        return jax.vmap(
            lambda each: equation.primitive.bind(*rest[:at], each, *rest[at + 1 :], **equation.params), -1, -1
        )(jnp.asarray(inputs[at])[..., None] if is_shared else own(at))

    return jnp.concatenate([with_only(at) for at in linear], axis=-1)
