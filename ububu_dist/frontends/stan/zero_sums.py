"""Other coordinates for a long `sum_to_zero_vector`.

Stan's are Helmert contrasts, each of which mixes many entries, so that a sparse Hessian becomes dense.
Ours are the entries themselves, less a multiple of their sum, as in PyMC. Both are orthonormal.
"""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from ububu_dist.density.model import Model

LONG = 100  # entries. The warm-up's metric has the rank for any shorter.

Params = Mapping[str, Any]


def in_entries(model: Model, names: Sequence[str]) -> Model:
    density, outputs, starts = model.logdensity, model.observables, model.start_from
    assert density is not None and outputs is not None and starts is not None

    def each(change: Callable[[Any], Any]) -> Callable[[Params], Params]:
        return lambda params: OrderedDict(
            (name, change(x) if name in names else x) for name, x in params.items()
        )

    to_stan = each(_contrasts)
    return replace(
        model,
        logdensity=lambda params: density(to_stan(params)),
        observables=lambda params: outputs(to_stan(params)),
        start_from=lambda given, key: each(_entries)(starts(given, key)),
        workflow=replace(model.workflow, earlier=model, to_stan=to_stan),  # type: ignore[type-var]
    )


def _contrasts(own: Any) -> Any:
    """Along the last axis, of JAX's arrays or NumPy's."""
    numpy: Any = np if isinstance(own, np.ndarray) else jnp
    root, total, counts = (own.shape[-1] + 1) ** 0.5, own.sum(axis=-1, keepdims=True), _counts(own)
    vector = numpy.concatenate([own - total / (root + root**2), -total / root], axis=-1)
    return (vector.cumsum(axis=-1)[..., :-1] - counts * vector[..., 1:]) / (counts * (counts + 1)) ** 0.5


def _entries(contrasts: Any) -> Any:
    root, counts = (len(contrasts) + 1) ** 0.5, _counts(contrasts)
    parts = contrasts / (counts * (counts + 1)) ** 0.5
    vector = jnp.append(parts[::-1].cumsum()[::-1], 0) - jnp.append(0, counts * parts)
    return vector[:-1] - vector[-1] / (1 + root)


def _counts(vector: Any) -> np.ndarray:
    return np.arange(1, vector.shape[-1] + 1, dtype=vector.dtype)
