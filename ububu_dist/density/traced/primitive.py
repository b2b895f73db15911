"""A JAX operation that calls compiled code, such as Stan's, once for a whole batch of chains.

`jax.pure_callback` spends about 80 µs a call on copying to and from JAX arrays. This spends about 6.
"""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from ububu_dist.density.routine import Routine
from ububu_dist.density.traced.tracing import NATIVE
from ububu_dist.density.user_code import CallbackLog


def joined(arrays: Sequence[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(each) for each in arrays])


def with_gradient(density: Routine) -> Callable[[Array], Array]:
    """A differentiable JAX function, from a routine that gives a value followed by its gradient."""

    @jax.custom_jvp
    def log_density(x: Array) -> Array:
        return call_native(density, x)[0]

    @log_density.defjvp
    def _(point: tuple[Array], direction: tuple[Array]) -> tuple[Array, Array]:
        found = call_native(density, *point)
        return found[0], jnp.sum(found[1:] * direction[0])

    return log_density


def call_native(routine: Routine, point: Array) -> Array:
    """Call a routine from JAX, with no derivative. Values pass as 32-bit words, as in `callbacks`."""
    words = lax.bitcast_convert_type(point, jnp.uint32)
    found = _native.bind(words.ravel(), routine=routine, dtype=point.dtype, log=CallbackLog())
    return lax.bitcast_convert_type(found.reshape(routine.size, *words.shape[1:]), point.dtype)


def _on_host(words: np.ndarray, *, routine: Routine, dtype: np.dtype, log: CallbackLog) -> list[np.ndarray]:
    began = time.perf_counter()
    points = words.reshape(-1, words.shape[-1]).view(dtype)
    # A batch is padded with copies of its last chain, which are evaluated only once.
    padded = len(points) > 1 and points[-1, 0] == points[-2, 0]
    needed = 2 + np.flatnonzero((points != points[-1]).any(axis=1)).max(initial=-1) if padded else len(points)
    results, failure = routine(points[:needed])
    if needed < len(points):
        results = results[np.minimum(np.arange(len(points)), needed - 1)]
    if results.dtype != dtype:
        with np.errstate(over="ignore"):
            results = results.astype(dtype)
    log.latest = failure or log.latest
    log.seconds += time.perf_counter() - began
    return [results.view(np.uint32).reshape(*words.shape[:-1], -1)]


def _shape(words: Any, *, routine: Routine, dtype: np.dtype, log: CallbackLog) -> ShapedArray:
    return ShapedArray((*words.shape[:-1], routine.size * dtype.itemsize // 4), np.dtype(np.uint32))


def _batched(words: list[Array], axes: list[int], **params: Any) -> tuple[Array, int]:
    return _native.bind(jnp.moveaxis(words[0], axes[0], 0), **params), 0


def _lowered(context: Any, words: Any, **params: Any) -> Any:
    kinds = context.avals_in, context.avals_out
    return mlir.emit_python_callback(
        context,
        partial(_on_host, **params),
        None,
        [words],
        *kinds,
        has_side_effect=False,
        returns_token=False,
    )[0]


_native = Primitive(NATIVE)
_native.def_impl(lambda words, **params: jnp.asarray(_on_host(np.array(words), **params)[0]))
_native.def_abstract_eval(_shape)
batching.primitive_batchers[_native] = _batched
mlir.register_lowering(_native, _lowered, cacheable=False)
