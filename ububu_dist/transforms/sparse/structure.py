"""Splitting the parameters into a large field with a sparse Hessian, a dense border and a few scales."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ububu_dist.density.interface import ROWS, LogDensity
from ububu_dist.transforms.sparse.elimination import Elimination, eliminate
from ububu_dist.transforms.sparse.factor import Hessian
from ububu_dist.transforms.sparse.pattern import colours, find_pattern

_STEP, _CENTRAL_STEP = 1e-6, 1e-4  # for forward and for central differences of the gradient
_NOISE, _ROUNDING = 1e-6, 1e-14  # the relative errors of a Hessian-vector product, and of a gradient
SMALL_ARRAY, _MOST_BORDER = 32, 64  # the size of an array that goes in the border, and of the whole border
_SAMPLED = 5  # columns of the Hessian for each larger array, to see whether its sum enters the density
_SPARSE, _MOST_USUAL = 1 / 8, 256  # the most nonzero entries in a typical column: as a share, and as a number
_MOST_SUMS, _MOST_COLOURS = 4, 512
_LINKS = 1.9  # nonzero entries per coordinate, on and above the diagonal. A series has 2, and pairs 1.5.
_MOST_SCALES = 8  # the design grows as the square of their number
_NUDGE, _SCALING = 0.1, 0.25  # a unit change in a scale changes the curvature by at least the second share


class Sum(NamedTuple):
    """An array whose sum enters the density, as under a constraint. That adds b 1ᵀ + 1 bᵀ to the Hessian."""

    ones: np.ndarray  # [dimension]: 1 for each member of the array
    sampled: np.ndarray  # some of its members, from whose columns b is read


class Structure(NamedTuple):
    """The first four fields are indices into x."""

    field: np.ndarray  # in the order of elimination
    border: np.ndarray
    scales: np.ndarray
    doubtful: np.ndarray  # in the border, but they change the curvature, as a log scale or an intercept does
    sums: list[Sum]
    elimination: Elimination
    colour: np.ndarray  # of each of the field's columns. One gradient gives all the columns of one colour.
    read: tuple[np.ndarray, np.ndarray]  # the rows and columns of the entries that those gradients give

    @property
    def latent(self) -> np.ndarray:
        return np.concatenate([self.field, self.border])

    @property
    def linked(self) -> bool:
        """Whether the field's members depend on each other, as in a series, and not only in small groups."""
        return len(self.read[0]) > _LINKS * len(self.field)

    def with_scales(self, more: np.ndarray) -> "Structure":
        return self._replace(border=np.setdiff1d(self.border, more), scales=np.union1d(self.scales, more))

    def hessian(self, density: LogDensity, x: np.ndarray) -> Hessian:
        """The Hessian of U in the latent parameters at x, with the scales held fixed."""
        (rows, columns), field = self.read, self.field
        vectors = np.zeros((self.colour.max() + 2, len(x)))
        vectors[1 + self.colour, field] = 1
        gradients = density.evaluate_rows(x + _STEP * vectors)[1]
        summed, spread = _spreads(density, x, self.sums, field)
        products = _without_sums(
            (gradients[1:] - gradients[0])[:, field] / _STEP, vectors[1:, field], summed, spread
        )
        halves = products[self.colour[columns], rows] / (1 + (rows == columns))
        half = sparse.csr_array((halves, (rows, columns)), (len(field),) * 2)
        border = _products(density, x, _units(self.border, len(x)))[0][:, self.latent]
        return Hessian(sparse.csr_array(half + half.T), summed, spread, border)


@np.errstate(all="ignore")
def find_structure(density: LogDensity, x: np.ndarray, random: np.random.Generator) -> Structure | None:
    """Find the structure at a generic point x. Returns None, usually after few gradients, if it is dense."""
    sizes = [block.size for block in density.parameters]
    arrays = sorted(np.split(np.arange(len(x)), np.cumsum(sizes)[:-1]), key=len)
    few = int(
        np.sum([len(each) <= SMALL_ARRAY for each in arrays] & (np.cumsum(sorted(sizes)) <= _MOST_BORDER))
    )
    if few == len(arrays):
        return None
    border, field = np.concatenate([np.zeros(0, int), *arrays[:few]]), np.sort(np.concatenate(arrays[few:]))
    sums = list(_find_sums(density, x, arrays[few:]))
    if len(sums) > _MOST_SUMS:
        return None
    summed, spread = _spreads(density, x, sums, field)

    def times(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        whole = np.zeros((len(vectors), len(x)))
        whole[:, field] = vectors
        products, noise = (each[:, field] for each in _products(density, x, whole))
        noise = noise + _NOISE * _size_of_sums(vectors, summed, spread)
        return _without_sums(products, vectors, summed, spread), noise

    products, noise = times(_units(random.choice(len(field), ROWS), len(field)))
    usual = int(np.median((~(np.abs(products) <= noise)).sum(axis=1)))
    if (
        usual > min(_SPARSE * len(field), _MOST_USUAL)
        or (pattern := find_pattern(times, len(field), usual, random)) is None
    ):
        return None
    degree = np.diff(pattern.indptr)
    fullest = np.argsort(-degree, kind="stable")[: _MOST_BORDER - len(border)]
    hubs = fullest[degree[fullest] > len(field) / 4]  # these rows are dense, so they join the border
    kept = np.setdiff1d(np.arange(len(field)), hubs)
    if (elimination := eliminate(pattern[kept][:, kept])) is None:
        return None
    kept, border = kept[elimination.order], np.append(border, field[hubs])
    colour, *read = colours(pattern[kept][:, kept])
    if colour.max() >= _MOST_COLOURS:
        return None
    scales, doubtful = _find_scales(density, x, border, random)
    border = np.setdiff1d(border, scales)
    return Structure(field[kept], border, scales, doubtful, sums, elimination, colour, (read[0], read[1]))


def _products(density: LogDensity, x: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian times each row of `vectors`, by central differences; and the error of each entry."""
    if not len(vectors):
        return vectors, vectors
    ahead, behind = np.split(density.evaluate_rows(x + _CENTRAL_STEP * np.vstack([vectors, -vectors]))[1], 2)
    products = (ahead - behind) / (2 * _CENTRAL_STEP)
    rounding = _ROUNDING / _CENTRAL_STEP * (np.abs(ahead) + np.abs(ahead).mean())
    return products, _NOISE * np.abs(products) + rounding


def _units(places: np.ndarray, size: int) -> np.ndarray:
    return (np.arange(size) == places[:, None]).astype(float)


def _find_sums(density: LogDensity, x: np.ndarray, arrays: list[np.ndarray]) -> Iterator[Sum]:
    """Find the arrays whose block of the Hessian is dense. `find_pattern` fails if no sum explains that."""
    for members in arrays:
        sampled = members[np.arange(1, 2 * _SAMPLED, 2) * len(members) // (2 * _SAMPLED)]  # seldom neighbours
        products, noise = _products(density, x, _units(sampled, len(x)))
        if (
            len(members) > SMALL_ARRAY
            and np.median((np.abs(products) > noise)[:, members].mean(axis=1)) > 1 / 2
        ):
            yield Sum(np.isin(np.arange(len(x)), members).astype(float), sampled)


def _spreads(
    density: LogDensity, x: np.ndarray, sums: list[Sum], field: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The vectors 1 and b of each `Sum`, over the field. Medians ignore the sparse part's few entries."""
    summed, spread = np.reshape([each.ones for each in sums], (-1, len(x))), np.zeros((len(sums), len(x)))
    for number, (ones, sampled) in enumerate(sums):
        units = _units(sampled, len(x))
        columns = _without_sums(_products(density, x, units)[0], units, summed, spread)
        among, own = columns[:, sampled], []
        for j in range(len(among)):
            others = combinations(set(range(len(among))) - {j}, 2)
            own.append(np.median([among[j, k] + among[j, m] - among[k, m] for k, m in others]) / 2)
        spread[number] = np.median(columns - np.outer(own, ones), axis=0)
    return summed[:, field], spread[:, field]


def _without_sums(
    products: np.ndarray, vectors: np.ndarray, summed: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    return products - vectors @ summed.T @ spread - vectors @ spread.T @ summed


def _size_of_sums(vectors: np.ndarray, summed: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The root sum of squares of the terms that `_without_sums` subtracts, to estimate their error."""
    return np.sqrt(-_without_sums(0 * vectors, vectors**2, summed, spread**2))


def _find_scales(
    density: LogDensity, x: np.ndarray, border: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The border's parameters that change the others' curvature: the constrained ones, and the rest."""
    constrained = border[~np.isin(x[border], density.outputs(x[None]))]
    signs, rates = random.choice([-1.0, 1.0], len(x)), np.zeros(len(x))
    signs[constrained] = 0
    for place in border:
        unit = np.arange(len(x)) == place
        at = partial(_products, density, vectors=(own := signs * ~unit)[None])
        ((before,), (noise,)), ((after,), _) = at(x), at(x + _NUDGE * unit)
        if (moved := (own != 0) & (np.abs(after - before) > 2 * noise)).any():
            rate = abs(own[moved] @ (after - before)[moved]) / np.abs(before[moved]).sum() / _NUDGE
            rates[place] = np.nan_to_num(rate) + _SCALING * (place in constrained)
    found = np.argsort(-rates, kind="stable")[: min(np.sum(rates >= _SCALING), _MOST_SCALES)]
    return np.intersect1d(found, constrained), np.setdiff1d(found, constrained)
