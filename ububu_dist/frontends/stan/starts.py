"""Points on Stan's unconstrained scale: fixed points for testing a program, and starting points."""

from collections import OrderedDict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ububu_dist.base.layout import Layout, unflatten
from ububu_dist.base.threefry import threefry
from ububu_dist.density.fingerprint import probe_offsets
from ububu_dist.density.starts import JITTER, fitted
from ububu_dist.errors import InputError
from ububu_dist.frontends.stan.coordinates import StanCoordinates
from ububu_dist.frontends.stan.library import Library, plainly
from ububu_dist.frontends.stan.variables import Places, places_by_name

_REACHES, _AT_EACH = (0.1, 1, 3, 10, 30, 1e3), 8


def probe_points(dimension: int) -> Iterator[np.ndarray]:
    """Fixed points at growing distances from zero. Zero is left out: a unit vector is undefined there."""
    for reach in _REACHES:
        yield from (reach * probe_offsets(dimension, number) for number in range(_AT_EACH))
        yield from (sign * reach * np.abs(probe_offsets(dimension, _AT_EACH)) for sign in (1, -1))


def start_from(
    library: Library,
    free: Places,
    parameters: Layout,
    coordinates: StanCoordinates,
    given: Mapping[str, Any],
    key: Any,
) -> Mapping[str, Any]:
    """A start with the `given` values. The others are jittered as in Stan, unless that moves a given one.

    `key` is a JAX key or, where JAX is not in use, its seed. The two give the same point.
    """
    stan = library.model
    point, jitter = np.zeros(stan.param_unc_num()), np.full(stan.param_unc_num(), JITTER)
    if given:
        point, places = _holding(stan, given), places_by_name(stan.param_names())
        for name in given:
            jitter[free[name]] = 0
        here, moved = (stan.param_constrain(x) for x in (point, point + jitter / 2))
        jitter *= all(np.array_equal(here[places[name]], moved[places[name]]) for name in given)
    if isinstance(key, int):
        x = coordinates.from_stan(point + jitter * _uniform(key, len(point)))
    else:
        import jax

        x = coordinates.from_stan(point + jitter * jax.random.uniform(key, point.shape, minval=-1), jax.numpy)
    return OrderedDict(unflatten(parameters, x))


def _uniform(seed: int, size: int) -> np.ndarray:
    """Reproduces `jax.random.uniform` on (-1, 1), since some stored fingerprints depend on the start."""
    zero = np.zeros(size, np.uint32)
    high, low = threefry((zero, zero + np.uint32(seed)), (zero, np.arange(size, dtype=np.uint32)))
    return (high * 2.0**20 + (low >> 12)) * 2.0**-51 - 1


def _holding(stan: Any, given: Mapping[str, Any]) -> np.ndarray:
    """A point with the `given` values. Their bounds may depend on other parameters, so several are tried."""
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
