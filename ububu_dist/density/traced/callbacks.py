"""Wrapping a model's Python callback, so that it serves a batch of chains in any precision.

JAX may call it on a thread where 64-bit mode is off, and would round its arguments and reject its results
there. So 64-bit values are passed as pairs of 32-bit words. An exception makes one chain's result NaN, which
means that the chain's point is outside the support.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ububu_dist.density.user_code import CallbackLog, blaming_user
from ububu_dist.errors import ModelCodeError

_BATCHED_BY_THE_USER = ("expand_dims", "broadcast_all")


def bridged(
    callback: Callable[..., Any], vmap_method: str | None, results: Sequence[Any], log: CallbackLog
) -> Callable[..., list[Array]]:
    """Wrap a callback as a JAX function of flat arguments. `results` has each result's shape and dtype."""

    def call(*arguments: Array) -> list[Array]:
        bridge = _BatchedCallback(
            callback, vmap_method, [jax.typeof(each) for each in arguments], results, log
        )
        shapes = [jax.eval_shape(_to_words, jax.ShapeDtypeStruct(each.shape, each.dtype)) for each in results]
        found = jax.pure_callback(bridge, shapes, *map(_to_words, arguments), vmap_method="expand_dims")
        return [
            lax.bitcast_convert_type(words, kind.dtype) if _is_wide(kind) else words
            for words, kind in zip(found, results, strict=True)
        ]

    return call


def _is_wide(kind: Any) -> bool:
    return kind.dtype.itemsize == 8 and kind.dtype.kind in "fiu"


def _to_words(value: Array) -> Array:
    return lax.bitcast_convert_type(value, jnp.uint32) if _is_wide(value) else value


class _BatchedCallback:
    def __init__(
        self,
        callback: Callable[..., Any],
        vmap_method: str | None,
        arguments: Sequence[Any],
        results: Sequence[Any],
        log: CallbackLog,
    ) -> None:
        self._callback, self._vmap_method, self._log = callback, vmap_method, log
        self._arguments, self._results = arguments, results
        self._wide = any(map(_is_wide, (*arguments, *results)))
        # Try the callback with NumPy arrays first, since each operation on JAX arrays is ten times slower.
        self._convert: Callable[[Any], Any] = np.asarray

    def __call__(self, *words: Array) -> list[np.ndarray]:
        values = [
            np.ascontiguousarray(each).view(kind.dtype)[..., 0] if _is_wide(kind) else np.asarray(each)
            for each, kind in zip(words, self._arguments, strict=True)
        ]
        own = list(zip(values, self._arguments, strict=True))
        lanes = np.broadcast_shapes(*(value.shape[: value.ndim - kind.ndim] for value, kind in own))
        whole = [np.broadcast_to(value, lanes + kind.shape) for value, kind in own]
        found = [np.zeros(lanes + kind.shape, kind.dtype) for kind in self._results]
        began = time.perf_counter()
        with jax.enable_x64(self._wide), np.errstate(all="ignore"):
            together = lanes and self._vmap_method in _BATCHED_BY_THE_USER
            if not together or self._fill(
                found, ..., values if self._vmap_method == "expand_dims" else whole
            ):
                for lane in np.ndindex(lanes):
                    self._fill_lane(found, lane, [value[(*lane, ...)] for value in whole])
        self._log.seconds += time.perf_counter() - began
        return [each[..., None].view(np.uint32) if _is_wide(each) else each for each in found]

    def _fill_lane(self, found: list[np.ndarray], lane: tuple[int, ...], values: list[np.ndarray]) -> None:
        if failure := self._fill(found, lane, values):
            self._log.latest = failure
            if not (real := [each for each in found if each.dtype.kind in "fc"]):
                raise failure
            for each in real:
                each[lane] = np.nan

    def _fill(self, found: list[np.ndarray], place: Any, values: list[np.ndarray]) -> ModelCodeError | None:
        failure = None
        for convert in dict.fromkeys((self._convert, jnp.asarray)):
            try:
                results = self._callback(*map(convert, values))
                for each, result in zip(found, results, strict=True):
                    if np.shape(result) != (shape := each[place].shape):
                        raise ValueError(f"it returned the shape {np.shape(result)}, and declared {shape}")
                    each[place] = result
            except Exception as error:
                failure = error
            else:
                self._convert = convert
                return None
        return _explained(failure)


def _explained(failure: Any) -> ModelCodeError:
    try:
        with blaming_user("A callback"):
            raise failure
    except Exception as error:
        return ModelCodeError(str(error))
