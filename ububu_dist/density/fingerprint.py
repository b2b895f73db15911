"""Recognising a model again, so that a run never mixes results from two posteriors.

A model in memory has no source to hash, and its compiled form changes with JAX's version. So it is known
by its data, by what it computes at a few fixed points and, once there are any, at draws from its posterior.
"""

import hashlib
import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from ububu_dist.base.streams import Stream, chain_keys
from ububu_dist.density.traced.host import HostTarget

_PROBE_SCALES = (0.0, 0.01, 0.1, 0.3, 1.0, 1.0, 3.0, 3.0)
_MOST_DRAWS, _DRAWN_VALUES, _DRAWN_SECONDS = 64, 1 << 14, 0.1


def probe_offsets(size: int, number: int) -> np.ndarray:
    """A fixed vector, uniform on (-1, 1), that no library upgrade can change."""
    return chain_keys(0, Stream.PILOT_HOST, number, 0, np.arange(size))[:, 0] * 2.0**-31 - 1


def fingerprint(host: HostTarget) -> dict[str, Any]:
    target, digest = host.target, hashlib.sha256()
    for array in target.arrays if target.model.hash_data else ():
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).data)
    points = [
        target.origin + scale * probe_offsets(target.dimension, n) for n, scale in enumerate(_PROBE_SCALES)
    ]
    weights = 2 + probe_offsets(target.derived_outputs, len(points))
    found: dict[str, Any] = {
        "data": digest.hexdigest(),
        "layout": hashlib.sha256(json.dumps([target.parameters, target.layout]).encode()).hexdigest(),
        "density": [repr(host.evaluate(point)[0]) for point in points],
        "observables": [repr(float(weights @ host.derived(x))) for x in points if weights.size],
    }
    if not np.isfinite(np.array(found["density"], float)).any():
        inside = (target.start + point - target.origin for point in points)
        found["density near the start"] = [repr(host.evaluate(point)[0]) for point in inside]
    inputs = {"data": target.scalars, **target.workflow.inputs()}
    return found | {f"inputs: {source}": [repr(_summary(values))] for source, values in inputs.items()}


def _summary(values: Iterable[Any]) -> float:
    """It changes with any number among them. A hash would change with another machine's rounding too."""
    arrays = (np.ravel(each) for each in values if hasattr(each, "dtype") or isinstance(each, int | float))
    return sum(
        float(
            np.mean(np.arcsinh(np.nan_to_num(array.astype(float))) * (2 + probe_offsets(array.size, number)))
        )
        for number, array in enumerate(each for each in arrays if each.size and each.dtype.kind in "biuf")
    )


def at_draws(host: HostTarget, draws: np.ndarray) -> np.ndarray:
    """Some of the draws, each followed by U and a sum of its outputs. A limit shows here, if it matters."""
    count = min(_MOST_DRAWS, _DRAWN_VALUES // draws.shape[1], int(_DRAWN_SECONDS / host.counted_call_seconds))
    draws, weights = draws[: max(count, 1)], 2 + probe_offsets(host.target.outputs, 0)
    return np.column_stack([draws, [host.evaluate(x)[0] for x in draws], host.outputs(draws) @ weights])
