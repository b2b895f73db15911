"""Metropolised chains that find the posterior without a mode. None of their draws enters an estimate."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from ububu_dist.geometry.instruments import Candidate, Evaluation, Instruments

_TRANSITIONS, _LEAPFROG_STEPS = 40, 6  # in a stretch, and in a transition
_FITTED_STEP = 0.5  # in coordinates that have been fitted
_RETREATS = 60
_FIRST_STEP, _LONGEST_STEP = 0.1, 1.5  # in the metric's units; leapfrog is unstable from 2
_GROWTH, _SHRINKAGE = 1.15, 0.65  # of a chain's step; they balance where three proposals in four pass
_METRIC_EVERY = 4  # transitions
_MOST_GROWTH = 4.0  # of the metric over the chains' spread, where the density is level and sets no scale
_KEPT = 16  # draws per chain, from the second half of a stretch
_MAD_TO_SD = 1.4826


class Ensemble(NamedTuple):
    """A row per chain, in whichever coordinates the chains run in."""

    position: np.ndarray
    step_size: np.ndarray  # each chain's own, so that one in a funnel's neck holds up no other
    metric: np.ndarray  # shared: a scale per coordinate

    @classmethod
    def at(cls, position: np.ndarray, step_size: float = _FIRST_STEP) -> "Ensemble":
        return cls(position, np.full(len(position), step_size), np.ones(position.shape[1]))


class Stretch(NamedTuple):
    ensemble: Ensemble
    x: np.ndarray  # [draws, chains, dimension], in the model's coordinates
    z: np.ndarray  # the same, in the chains'
    potential: np.ndarray  # [draws, chains], of z

    @property
    def draws(self) -> np.ndarray:
        """Of x, from all chains together."""
        return self.x.reshape(-1, self.x.shape[-1])


def spread(values: np.ndarray) -> np.ndarray:
    """The sd along the first axis, in a form that a few stray rows do not move."""
    return _MAD_TO_SD * np.median(np.abs(values - np.median(values, axis=0)), axis=0)


def usable(instruments: Instruments, origin: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """origin + offsets, with each row drawn back towards the origin until the density there is finite."""
    for _ in range(_RETREATS):
        found = instruments.at_x(origin + offsets)
        if (finite := np.isfinite(found.potential) & np.isfinite(found.gradient).all(axis=1)).all():
            break
        offsets = np.where(finite[:, None], offsets, offsets / 2)
    return origin + offsets


def carry_on(
    instruments: Instruments, candidate: Candidate, x: np.ndarray, random: np.random.Generator
) -> Stretch:
    """Chains at x go on in a transport's coordinates, and so keep whatever modes they have found."""
    z = instruments.to_z(candidate, x)
    z = np.where(np.isfinite(z).all(axis=1, keepdims=True), z, random.standard_normal(z.shape))
    return advance(partial(instruments.at_z, jax.device_put(candidate)), Ensemble.at(z, _FITTED_STEP), random)


def advance(
    evaluate: Callable[[np.ndarray], Evaluation], ensemble: Ensemble, random: np.random.Generator
) -> Stretch:
    """Hamiltonian Monte Carlo. The Metropolis test also rejects points where the density is not finite."""
    position, step_size, metric = ensemble
    here, chains = evaluate(position), len(position)
    kept = set(np.linspace(_TRANSITIONS // 2, _TRANSITIONS - 1, _KEPT).round())
    draws = []
    for transition in range(_TRANSITIONS):
        momentum = random.standard_normal(position.shape)
        energy = here.potential + (momentum**2).sum(axis=1) / 2
        step = (step_size * random.uniform(0.4, 1, chains))[:, None] * metric
        proposal, there = position, here
        for leap in range(_LEAPFROG_STEPS):
            momentum -= step * there.gradient * (1 if leap else 0.5)
            proposal = proposal + step * momentum
            there = evaluate(proposal)
        momentum -= step * there.gradient / 2
        error = there.potential + (momentum**2).sum(axis=1) / 2 - energy
        accepted = np.isfinite(error) & (random.exponential(size=chains) > error)
        position = np.where(accepted[:, None], proposal, position)
        here = Evaluation(*(np.where(accepted, new.T, old.T).T for new, old in zip(there, here, strict=True)))
        step_size = np.minimum(step_size * np.where(accepted, _GROWTH, _SHRINKAGE), _LONGEST_STEP)
        if transition % _METRIC_EVERY == _METRIC_EVERY - 1:
            # For a Gaussian this is between a coordinate's marginal and conditional sd, wherever chains are.
            width = spread(position)
            wanted = np.minimum(np.sqrt(width / spread(here.gradient)), _MOST_GROWTH * width)
            metric = np.sqrt(metric * np.where(np.isfinite(wanted) & (wanted > 0), wanted, metric))
        if transition in kept:
            draws.append((here.x, position, here.potential))
    return Stretch(Ensemble(position, step_size, metric), *map(np.array, zip(*draws, strict=True)))
