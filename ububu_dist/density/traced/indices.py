"""Detecting indices past the end of an array, where JAX silently reads the last entry.

A model may do that on purpose, and mask the result. So we perturb each such read, and see if it matters.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import checkify

from ububu_dist.base.compiling import Effort
from ububu_dist.density.traced.host import HostModel
from ububu_dist.density.traced.placement import on_host
from ububu_dist.density.traced.tracing import Trace, equations
from ububu_dist.errors import InputError

_ROUNDING = 1e-9  # between two compilations
FROM_ZERO = "Indices start at 0: check the group codes and the number of groups."


def check_indices(target: HostModel, points: np.ndarray) -> None:
    """Raise InputError if an index out of range affects the density or the outputs at all these points."""
    if target.native:  # Stan checks its own
        return

    def values(x: Array, arrays: Any) -> Array:
        return jnp.append(target.potential(x, arrays), target.derived(x, arrays))

    def perturbed() -> tuple[Trace, Callable[..., Array]] | None:
        trace = target.trace(values)
        if not any(_changed(equation, ()) for equation in equations(trace.program.jaxpr)):
            return None
        with on_host():
            return (changed := trace.rewritten(_changed)), Effort.LEAST.jit(changed.__call__)

    if (found := target.kept("indices perturbed", perturbed)) is None:
        return
    changed, compiled = found

    def differs(first: Callable[[np.ndarray], np.ndarray], second: Callable[..., Array]) -> bool:
        pairs = ((first(x), target.call(second, x)) for x in points)
        same = [np.allclose(a, b, _ROUNDING, 0, equal_nan=True) for a, b in pairs if np.isfinite(a[0])]
        return bool(same) and not any(same)

    if not differs(
        lambda x: np.append(target.evaluate(x)[0], target.outputs(x[None])[0, target.reported_parameters :]),
        compiled,
    ):
        return
    # In an ill-conditioned model, XLA's fusion alone can cause a difference. So compare again without it.
    if differs(partial(target.call, Effort.UNFUSED.jit(values)), Effort.UNFUSED.jit(changed.__call__)):
        place = ""
        with on_host(), suppress(Exception):  # checkify lacks rules for some operations
            checked = Effort.LEAST.jit(checkify.checkify(values, errors=checkify.index_checks))
            place = f" ({checked(points[0], target.host_arrays())[0].get().strip().rstrip('.')})"
        raise InputError(f"The model indexes past the end of an array{place}. {FROM_ZERO}")


def _changed(equation: Any, within: tuple[str, ...]) -> Callable[..., Array] | None:
    """A form of the equation that gives another result where, and only where, an index is out of range."""
    name, params = equation.primitive.name, equation.params
    if "while" in within or name not in ("gather", "dynamic_slice", "scatter-add"):
        return None  # a solver's loop reads past its buffers by design
    original, (array, *others) = partial(equation.primitive.bind, **params), equation.invars
    if jnp.issubdtype(array.aval.dtype, jax.dtypes.extended):
        return None

    def gathered(operand: Array, indices: Array) -> Array:
        filled = {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": 1}
        return _moved(original(operand, indices), original(jnp.zeros(operand.shape), indices, **filled) > 0)

    def sliced(operand: Array, *starts: Array) -> Array:
        axes = zip(starts, operand.shape, params["slice_sizes"], strict=True)
        outside = [(start < 0) | (start >= length) for start, length, size in axes if size == 1]
        return _moved(original(operand, *starts), jnp.any(jnp.array(outside, bool)))

    def summed(operand: Array, indices: Array, updates: Array) -> Array:
        """Sums by group often drop terms on purpose, so perturb only if the codes run from 1 to n."""
        length = operand.shape[params["dimension_numbers"].scatter_dims_to_operand_dims[0]]
        return _moved(original(operand, indices, updates), (indices.min() == 1) & (indices.max() == length))

    if name == "gather":
        return gathered if params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS else None
    if name == "dynamic_slice":
        return sliced
    codes = others[0].aval
    by_groups = codes.size > 1 and codes.shape[-1] == 1 and jnp.issubdtype(array.aval.dtype, jnp.floating)
    return summed if by_groups else None


def _moved(values: Array, where: Array) -> Array:
    return values ^ where if values.dtype == bool else values + where.astype(values.dtype)
