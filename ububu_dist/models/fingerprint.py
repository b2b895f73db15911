"""Recognising a model again, so that a run never mixes results from two posteriors.

A model in memory has no source to hash, and its compiled form changes with JAX's version. So it is known
by its data and by what it computes at a few fixed points.
"""

import hashlib
import json
from typing import Any

import numpy as np

from ububu_dist.models.host import HostTarget
from ububu_dist.streams import Stream, chain_keys

_PROBE_SCALES = (0.0, 0.01, 0.1, 0.3, 1.0, 1.0, 3.0, 3.0)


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
    return found
