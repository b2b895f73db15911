"""Which coordinates are the transport's scalars, and how the rest fall into layers of groups."""

from typing import NamedTuple

import numpy as np

from ububu_dist.base.layout import Layout
from ububu_dist.density.interface import LogDensity
from ububu_dist.mcmc.convergence import spread
from ububu_dist.transforms.hierarchical.group_priors import InferredPrior, infer_priors

MOST_DRIVERS = 8  # each adds nonlinear features to every other coordinate, so few can be afforded
_INFLUENCE_DRAWS = 64
_UNKNOWN_PRIOR_WIDTH = 1.5  # in posterior sds
_SMALL_ARRAY = 6  # an array up to this size is more likely a few hyperparameters than a population
_FEWEST_GROUPS = 3
_MOST_SCALARS = 48  # every group has weights on each of them
_MOST_LAYERS = 6  # compiling takes longer with each
_SHORT_AXIS = 4  # such as intercept and slope, in one array of varying effects
_NUDGE = 0.1  # in conditional sds
_TRIMMED = 0.1  # the share cut from each end of the third derivatives, which have heavy tails
_STANDS_OUT = 4.0  # a coordinate becomes a scalar if it scores this many times the median of its array
_LEAST_DRIVE, _LEAST_COUPLING = 0.5, 0.2  # below these scores, a coordinate hardly affects the others


class Layer(NamedTuple):
    members: np.ndarray
    declared: bool  # the model gives their prior
    inferred: InferredPrior | None = None  # their prior, if it was inferred from the density


class Roles(NamedTuple):
    scalars: np.ndarray  # indices into x. Those that most change the others' curvature come first.
    layers: tuple[Layer, ...]
    unknown: np.ndarray  # marks the coordinates whose prior the model does not give
    funnels: tuple[tuple[int, float], ...]  # each group scale's index in `scalars`, and ±1 for its narrow end

    @property
    def order(self) -> np.ndarray:
        return np.concatenate([self.scalars, *(layer.members for layer in self.layers)])


def layer_prior(layer: Layer, draws: np.ndarray, declared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The prior's location and scale at each draw, both [draws, members]. `declared` is from `prior_rows`."""
    if layer.declared:
        return declared[0][:, layer.members], declared[1][:, layer.members]
    if layer.inferred is not None:
        location, log_scale = layer.inferred.at(draws)
        return location, np.exp(log_scale)
    u, ones = draws[:, layer.members], np.ones((len(draws), 1))
    return ones * u.mean(axis=0), ones * u.std(axis=0) * _UNKNOWN_PRIOR_WIDTH


def assign_roles(density: LogDensity, draws: np.ndarray, random: np.random.Generator) -> Roles:
    """Find the scalars and the layers from rough posterior `draws`, [draws, dimension]."""
    layout, centre = density.parameters, np.median(draws, axis=0)
    width, unit = spread(draws), 1 / spread(density.evaluate_rows(draws)[1])
    unit = np.where(np.isfinite(unit), unit, width)
    drive, coupling = _influence(density, draws[-_INFLUENCE_DRAWS:], width, unit, random)
    prior, moved = np.swapaxes(density.prior_rows(np.stack([centre, draws[-1]])), 0, 1)
    declared = np.isfinite(prior).all(axis=0) & (prior[1] > 0)
    latent = declared & (prior[1] != moved[1])

    array = np.repeat(np.arange(len(layout)), [block.size for block in layout])
    scalar = _small_arrays(array, latent, (prior[0] == 0) & (prior[1] == 1))
    scalar |= _standing_out(array, np.abs(drive) * ~latent, _LEAST_DRIVE)
    scalar |= _standing_out(array, coupling * ~declared, _LEAST_COUPLING)
    ranked = np.argsort(-np.abs(drive), kind="stable")
    scalar[ranked[scalar[ranked]][_MOST_SCALARS:]] = False
    scalar[ranked[0]] |= not scalar.any()

    drivers = [(at, np.sign(drive[at])) for at in ranked[scalar[ranked]][:MOST_DRIVERS]]
    inferred, scalar = infer_priors(density, centre, unit, drivers, scalar, ~declared, random)
    waiting = ~scalar
    for each in inferred:
        waiting[each.members] = False
    layers = [Layer(each.members, False, each) for each in inferred]
    depth, declared = _depths(density, centre, width, array, waiting, declared, random)
    for kinds in ((depth, array, _slices(layout), declared), (depth, array, declared), (depth, declared)):
        labels = np.stack(kinds, axis=1)
        parts = [
            np.flatnonzero(waiting & (labels == label).all(axis=1))
            for label in np.unique(labels[waiting], axis=0)
        ]
        if len(layers) + len(parts) <= _MOST_LAYERS:
            break
    layers += [Layer(members, bool(declared[members[0]])) for members in parts]
    # Parents go first. Then the largest layers go last, since the last is exact given all the others.
    layers.sort(key=lambda layer: (depth[layer.members[0]], len(layer.members)))
    scalars = ranked[scalar[ranked]]
    strong = np.flatnonzero(np.abs(drive[scalars[:MOST_DRIVERS]]) > _LEAST_DRIVE)
    funnels = tuple((int(axis), np.sign(drive[scalars[axis]])) for axis in strong)
    return Roles(scalars, tuple(layers), ~declared, funnels)


def _influence(
    density: LogDensity,
    points: np.ndarray,
    width: np.ndarray,
    unit: np.ndarray,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """For each coordinate: how much one sd of it changes the summed curvature, and its coupling to others."""
    signs = random.choice([-1.0, 1.0], points.shape)
    here, ahead, behind = (
        density.evaluate_rows(points + way * _NUDGE * unit * signs)[1] for way in (0, 1, -1)
    )
    third = np.nan_to_num((ahead + behind - 2 * here) / _NUDGE**2 * width)
    second = np.nan_to_num((ahead - behind) / (2 * _NUDGE) * unit * signs)
    trimmed = int(_TRIMMED * len(third))
    return np.sort(third, axis=0)[trimmed : len(third) - trimmed].mean(axis=0), spread(second)


def _small_arrays(array: np.ndarray, latent: np.ndarray, standard: np.ndarray) -> np.ndarray:
    """Mark small arrays, except groups that are centred (a `latent` prior scale) or non-centred (N(0, 1))."""
    size = np.bincount(array)[array]
    non_centred = (
        standard & (size >= _FEWEST_GROUPS) & (size == size.max()) & ~latent.any() & (array.max() > 0)
    )
    return (size <= _SMALL_ARRAY) & ~latent & ~non_centred


def _standing_out(array: np.ndarray, score: np.ndarray, least: float) -> np.ndarray:
    """Mark the few coordinates that score far above their array, as hyperparameters in a flat vector do."""
    by_array = (score[array == number] for number in range(array.max() + 1))
    typical = np.array([np.median(scores) if scores.size else 0 for scores in by_array])
    high = np.flatnonzero(score > np.maximum(_STANDS_OUT * typical[array], least))
    return np.isin(np.arange(len(score)), high[np.argsort(-score[high])[:MOST_DRIVERS]])


def _depths(
    density: LogDensity,
    centre: np.ndarray,
    width: np.ndarray,
    array: np.ndarray,
    groups: np.ndarray,
    declared: np.ndarray,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """How many levels of groups each coordinate's prior depends on, and the `declared` priors to use."""
    while True:
        depth, waiting = np.zeros(len(centre), int), groups.copy()
        for _ in range(_MOST_LAYERS):
            nudge = width * random.standard_normal(len(centre)) * waiting
            before, after = np.swapaxes(density.prior_rows(np.stack([centre, centre + nudge])), 0, 1)
            waiting &= declared & (before != after).any(axis=0)
            depth += waiting
        if not waiting.any():
            return depth, declared
        # A long chain of dependence, such as a random walk, would need a layer for each link.
        declared = declared & ~np.isin(array, array[waiting])


def _slices(layout: Layout) -> np.ndarray:
    """Each coordinate's position along the short axis of its array, where there is one."""
    positions = []
    for block in layout:
        narrow = len(block.shape) == 2 and min(block.shape) <= _SHORT_AXIS < max(block.shape)
        along = np.indices(block.shape)[np.argmin(block.shape)] if narrow else np.zeros(block.shape, int)
        positions.append(along.ravel())
    return np.concatenate(positions)
