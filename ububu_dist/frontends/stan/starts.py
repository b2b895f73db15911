"""Points on Stan's unconstrained scale: to probe a program at, or with given constrained values."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from ububu_dist.density.fingerprint import probe_offsets
from ububu_dist.density.starts import JITTER, fitted
from ububu_dist.errors import InputError
from ububu_dist.frontends.stan.library import Library, plainly
from ububu_dist.frontends.stan.variables import Places, pick, places_by_name

_REACHES, _AT_EACH = (0.1, 1, 3, 10, 30, 1e3), 8


def probe_points(dimension: int) -> Iterator[np.ndarray]:
    """Ever further from zero, which is itself no point of a unit vector."""
    for reach in _REACHES:
        yield from (reach * probe_offsets(dimension, number) for number in range(_AT_EACH))
        yield from (sign * reach * np.abs(probe_offsets(dimension, _AT_EACH)) for sign in (1, -1))


def start_from(library: Library, free: Places, given: Mapping[str, Any], key: Array) -> Mapping[str, Any]:
    """The parameters that are not `given` are spread as in Stan, unless they bound those that are."""
    stan = library.model
    point, jitter = np.zeros(stan.param_unc_num()), np.full(stan.param_unc_num(), JITTER)
    if given:
        point, places = _holding(stan, given), places_by_name(stan.param_names())
        for name in given:
            jitter[free[name]] = 0
        here, moved = (stan.param_constrain(x) for x in (point, point + jitter / 2))
        jitter *= all(np.array_equal(here[places[name]], moved[places[name]]) for name in given)
    return pick(point + jitter * jax.random.uniform(key, point.shape, minval=-1), free)


def _holding(stan: Any, given: Mapping[str, Any]) -> np.ndarray:
    """A bound may depend on another parameter, so several values of the others are tried."""
    places, faults = places_by_name(stan.param_names()), []
    for point in probe_points(stan.param_unc_num()):
        try:
            values = stan.param_constrain(point)
            for name, value in given.items():
                values[places[name]] = fitted(name, value, places[name].shape)
            return stan.param_unconstrain(values)
        except RuntimeError as error:
            faults.append(plainly(error))
    raise InputError(
        f"start does not fit the declarations: {faults[0]} Move it inside, or give that parameter too."
    )
