"""Stan's flat lists of names, such as `theta.2.1`, as named arrays."""

import re
from collections import OrderedDict
from collections.abc import Mapping, Sequence

import numpy as np

from ububu_dist.frontends.stan.declarations import Declaration

_INDEX = re.compile(r"\.(\d+)")

Places = OrderedDict[str, np.ndarray]  # each entry's position in a flat vector. JAX keeps this order.


def places_by_name(names: Sequence[str]) -> Places:
    """Group flat names into arrays of positions. Tuple and complex parts are named `pair:1` and `z.real`."""
    entries: dict[str, dict[tuple[int, ...], int]] = {}
    for place, name in enumerate(filter(None, names)):
        index = tuple(int(position) - 1 for position in _INDEX.findall(name))
        entries.setdefault(_INDEX.sub("", name), {})[index] = place
    places = Places()
    for name, found in entries.items():
        places[name] = np.zeros(np.max(list(found), axis=0).astype(int) + 1, int)
        for index, place in found.items():
            places[name][index] = place
    return places


def unconstrained_places(names: Sequence[str], declared: Mapping[str, Declaration]) -> Places:
    """The positions of each parameter's entries in Stan's unconstrained vector.

    Stan lists the names in column-major order, but stores only a matrix in that order. So a parameter with
    several axes is left flat if its declaration is unknown.
    """
    places = places_by_name(names)
    for name, named in places.items():
        stored, shape = np.sort(named, axis=None), named.shape
        if named.ndim > 1 and name not in declared:
            places[name] = stored
        elif named.ndim > 1 and declared[name].kind == "matrix":
            places[name] = stored.reshape(*shape[:-2], shape[-1], shape[-2]).swapaxes(-1, -2)
        else:
            places[name] = stored.reshape(shape)
    return places
