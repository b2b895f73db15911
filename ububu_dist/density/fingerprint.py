"""Recognising a model when a run resumes, so that the run never mixes results from two posteriors.

A model in memory has no source to hash, and its compiled form changes with JAX's version. So we compare its
data, its values at a few fixed points and, after the set-up, its values at some posterior draws.
"""

import hashlib
import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from ububu_dist.base.streams import Stream, chain_keys
from ububu_dist.density.interface import LogDensity

_PROBE_SCALES = (0.0, 0.01, 0.1, 0.3, 1.0, 1.0, 3.0, 3.0)
_AT_ONCE = 1 << 15  # values, so that large data are not copied whole
_SAME = 1e-6  # at draws, where a solver or an ill-conditioned model magnifies another machine's rounding
_MOST_DRAWS, _DRAWN_VALUES, _DRAWN_SECONDS = 64, 1 << 14, 0.1


def probe_offsets(size: int, number: int, first: int = 0) -> np.ndarray:
    """Part of a fixed sequence, uniform on (-1, 1), that no library upgrade can change."""
    return chain_keys(0, Stream.PILOT_HOST, number, 0, np.arange(first, first + size))[:, 0] * 2.0**-31 - 1


def data_hash(arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def fingerprint(density: LogDensity) -> dict[str, Any]:
    """Returns hashes of the model's data and layout, and its values at fixed points, to store as JSON."""
    points = [
        density.origin + scale * probe_offsets(density.dimension, n) for n, scale in enumerate(_PROBE_SCALES)
    ]
    weights = 2 + probe_offsets(density.derived_outputs, len(points))
    found: dict[str, Any] = {
        "data": data_hash(density.arrays[: density.given_arrays] if density.model.hash_data else ()),
        "layout": hashlib.sha256(json.dumps([density.parameters, density.layout]).encode()).hexdigest(),
        "density": [repr(density.evaluate(point)[0]) for point in points],
        "observables": [
            repr(float(weights @ density.outputs(x[None])[0, density.reported_parameters :]))
            for x in points
            if weights.size
        ],
    }
    if not np.isfinite(np.array(found["density"], float)).any():
        inside = (density.start + point - density.origin for point in points)
        found["density near the start"] = [repr(density.evaluate(point)[0]) for point in inside]
    inputs = {"data": density.scalars, **density.workflow.inputs()}
    return found | {f"inputs: {source}": [repr(summary_of(values))] for source, values in inputs.items()}


def summary_of(values: Iterable[Any]) -> float:
    """A weighted sum that changes if any value does. Unlike a hash, it tolerates rounding errors."""
    arrays = (np.ravel(each) for each in values if hasattr(each, "dtype") or isinstance(each, int | float))
    total = 0.0
    for number, array in enumerate(each for each in arrays if each.size and each.dtype.kind in "biuf"):
        for first in range(0, array.size, _AT_ONCE):
            part = np.arcsinh(np.nan_to_num(array[first : first + _AT_ONCE].astype(float)))
            total += float(part @ (2 + probe_offsets(part.size, number, first))) / array.size
    return total


def at_draws(density: LogDensity, draws: np.ndarray) -> np.ndarray:
    """Returns a row for each of the first few draws: x, U(x) and a weighted sum of the outputs at x.

    These reveal a change that matters in the posterior, such as a moved bound, which the fixed points miss.
    """
    count = min(_MOST_DRAWS, _DRAWN_VALUES // draws.shape[1], int(_DRAWN_SECONDS / density.call_seconds()))
    draws, weights = draws[: max(count, 1)], 2 + probe_offsets(density.output_count, 0)
    return np.column_stack([draws, [density.evaluate(x)[0] for x in draws], density.outputs(draws) @ weights])


def recognises(density: LogDensity, stored: np.ndarray) -> bool:
    """Whether the model still has the values that `at_draws` gave earlier."""
    found = at_draws(density, stored[:, : density.dimension])[: len(stored)]
    return np.allclose(found, stored[: len(found)], _SAME, _SAME, equal_nan=True)
