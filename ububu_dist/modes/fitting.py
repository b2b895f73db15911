"""Turns the optima of a search into modes, by running short chains from each.

An optimum may be far from its mode's mass, as in the neck of a funnel, and several may belong to one mode.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ububu_dist.density.budget import Budget
from ububu_dist.density.interface import LogDensity
from ububu_dist.density.mixture import Mixture
from ububu_dist.modes.mode import Importance, Mode, mixture_of
from ububu_dist.modes.optimum import BARRIER, SAME_HEIGHT, Optimum, barrier
from ububu_dist.modes.relabelling import Labelling

MOST_MODES = 16  # that are sampled. A gradient of the warped density costs one of the model for each.
_MOST_SECONDS = 60.0  # counted, for sampling in all the modes once
_REFITS = 3  # the most. Each may add a Gaussian along a ridge.


def fit_modes(
    density: LogDensity, optima: Sequence[Labelling], random: np.random.Generator
) -> tuple[list[Mode], list[Mode]]:
    """The distinct modes, greatest first. Then the Laplace Gaussians of any that could not be sampled.

    The modes divide the density among them, so none can lose its mass to another that lies beyond a barrier.
    """
    laplace = list(map(Mode.at_optimum, optima))
    found, untried = _within_each(density, laplace, laplace, random)
    if not found:
        return untried[:1], untried[1:]
    peaks = [Mode.at_optimum(mode.labelling) for mode in found if mode.labelling.kept.is_peak]
    for refit in range(_REFITS):
        before, found = len(found), _distinct(density, found)
        # Chains drift uphill from a shallow mode on a ridge. It then needs another Gaussian of its own.
        left = [peak for peak in peaks if _is_left_behind(density, peak, found)]
        # Chains that leave a peak downhill are leaving a funnel's neck, whose share was far too small.
        cramped = [not refit and _has_left_a_neck(density, mode) for mode in found]
        if len(found) == before and not left and not any(cramped):
            break
        widest = max(found, key=lambda mode: np.linalg.slogdet(mode.factor)[1])
        shares = [
            mode._replace(factor=widest.factor, log_mass=found[0].log_mass) if widen else mode
            for mode, widen in zip(found, cramped, strict=True)
        ]
        again, failed = _within_each(density, found + left, shares + left, random)
        found = again + failed
    return _distinct(density, found), untried


def _within_each(
    density: LogDensity, modes: list[Mode], shares: list[Mode], random: np.random.Generator
) -> tuple[list[Mode], list[Mode]]:
    """Sample each mode's share of the density, as the Gaussians of `shares` divide it.

    Also returns the modes in which chains failed, or for which there was no time.
    """
    mixture, done, rest = mixture_of(shares[: 2 * MOST_MODES]), [], []
    most = density.usage.gradients + Budget(density, _MOST_SECONDS).left
    for at, mode in enumerate(modes):
        in_time = at < 2 or (at < 2 * MOST_MODES and density.usage.gradients < most)
        if found := in_time and mode.sampled(_WithinMode(density, mixture, at), random):
            done.append(found)
        else:
            rest.append(mode)
    return done, rest


def _distinct(density: LogDensity, modes: list[Mode]) -> list[Mode]:
    """Greatest first, without any that is only a part of a greater one, as a funnel's neck or mouth is."""

    def is_part(mode: Mode, greater: Mode) -> bool:
        optimum = mode.labelling.kept
        if not optimum.is_peak:
            return barrier(density, mode.centre, greater.centre) < BARRIER
        return not mode.covers(optimum.x) and _is_uphill(density, greater, optimum)

    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda each: -each.log_weight):
        if not any(mode.overlaps(greater) or is_part(mode, greater) for greater in kept):
            kept.append(mode)
    return kept


def _is_left_behind(density: LogDensity, peak: Mode, modes: list[Mode]) -> bool:
    """Whether a peak matters, and is straight uphill from none of the modes."""
    is_held = any(_is_uphill(density, mode, peak.labelling.kept) for mode in modes)
    return not is_held and Importance.of([peak, *modes]).matters[0]


def _has_left_a_neck(density: LogDensity, mode: Mode) -> bool:
    optimum = mode.labelling.kept
    return optimum.is_peak and not mode.covers(optimum.x) and _is_uphill(density, mode, optimum)


def _is_uphill(density: LogDensity, mode: Mode, optimum: Optimum) -> bool:
    """Whether the optimum is as high as the mode's centre, with no barrier on the way to it."""
    is_higher = optimum.potential < density.evaluate_rows(mode.centre[None])[0][0] + SAME_HEIGHT
    return is_higher and barrier(density, mode.centre, optimum.x) < BARRIER


class _WithinMode(LogDensity):
    """The density times the share of each point that belongs to one mode. It is meant only for HMC."""

    def __init__(self, original: LogDensity, mixture: Mixture, mode: int) -> None:
        vars(self).update(vars(original))
        self._original, self._mixture, self._mode = original, mixture, mode

    def evaluate_rows(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        potential, gradient = self._original.evaluate_rows(x)
        log, slope = self._mixture.log_share(x, self._mode)
        return potential - log, gradient - slope

    def outputs(self, x: np.ndarray) -> np.ndarray:
        return self._original.outputs(x)

    def params(self, x: Any) -> Any:
        return self._original.params(x)

    def counted_seconds(self, of_outputs: bool = False) -> float:
        return self._original.counted_seconds(of_outputs)

    def _time_once(self, x: np.ndarray, of_outputs: bool) -> float:
        return self._original._time_once(x, of_outputs)
