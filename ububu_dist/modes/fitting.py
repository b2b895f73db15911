"""Turns the optima of a search into modes, by running short chains from each.

An optimum may be far from its mode's mass, as in the neck of a funnel, and several may belong to one mode.
"""

from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ububu_dist.density.budget import Budget
from ububu_dist.density.interface import LogDensity
from ububu_dist.density.mixture import Mixture
from ububu_dist.modes.mode import Importance, Mode, mixture_of
from ububu_dist.modes.optimum import BARRIER, barrier
from ububu_dist.modes.relabelling import Labelling

MOST_MODES = 16  # that are sampled. A gradient of the warped density costs one of the model for each.
_MOST_SECONDS = 60.0  # counted, for sampling in all the modes once
_ESS, _BRIEF_ESS = 100, 10  # of the chains in a mode: if it seems to matter, and if it does not


class FittedModes(NamedTuple):
    modes: list[Mode]  # greatest first
    slight: list[Mode]  # too slight to need sampling
    missed: list[Mode]  # the Laplace Gaussians of those that could not be sampled


def fit_modes(density: LogDensity, optima: Sequence[Labelling], random: np.random.Generator) -> FittedModes:
    """The modes divide the density among them, so none loses its mass to another beyond a barrier."""
    laplace = list(map(Mode.at_optimum, optima))
    found, missed = _within_each(density, laplace, laplace, random)
    if not found:
        return FittedModes(missed[:1], [], missed[1:])
    modes = _distinct(density, found)
    # Chains that leave a peak downhill are leaving a funnel's neck, whose share was far too small.
    cramped = np.array([_has_left_its_peak(mode) for mode in modes])
    wanted = Importance.of(modes).matters | cramped
    has_merged = len(modes) < len(found)
    modes, slight = list(compress(modes, wanted)), list(compress(modes, ~wanted))
    if has_merged or cramped.any() or not all(mode.settled and mode.labelling.kept.is_peak for mode in modes):
        widest = max(modes, key=lambda mode: np.linalg.slogdet(mode.factor)[1]).factor
        shares = [
            mode._replace(factor=widest, log_mass=modes[0].log_mass) if widen else mode
            for mode, widen in zip(modes, cramped[wanted], strict=True)
        ]
        again, failed = _within_each(density, modes, shares, random)
        modes = _distinct(density, again + failed)
    wanted = Importance.of(modes).matters
    return FittedModes(list(compress(modes, wanted)), [*slight, *compress(modes, ~wanted)], missed)


def _within_each(
    density: LogDensity, modes: list[Mode], shares: list[Mode], random: np.random.Generator
) -> tuple[list[Mode], list[Mode]]:
    """Sample each mode's share of the density, as the Gaussians of `shares` divide it.

    Also returns the modes in which chains failed, or for which there was no time.
    """
    mixture, done, rest = mixture_of(shares[: 2 * MOST_MODES]), [], []
    most = density.usage.gradients + Budget(density, _MOST_SECONDS).left
    for at, (mode, matters) in enumerate(zip(modes, Importance.of(shares).matters, strict=True)):
        in_time = at < 2 or (at < 2 * MOST_MODES and density.usage.gradients < most)
        within = _WithinMode(density, mixture, at)
        if not (found := in_time and mode.sampled(within, _ESS if matters else _BRIEF_ESS, random)):
            rest.append(mode)
        elif _has_left_its_peak(found) and _is_above_its_peak(density, found):
            # The chains have drifted from a shallow mode onto another's flank, so they do not describe it.
            done.append(Mode.at_optimum(mode.labelling))
        else:
            done.append(found)
    return done, rest


def _distinct(density: LogDensity, modes: list[Mode]) -> list[Mode]:
    """Greatest first, without any that is only a part of a greater one, as a funnel's neck or mouth is."""

    def is_part(mode: Mode, greater: Mode) -> bool:
        optimum = mode.labelling.kept
        if not optimum.is_peak:
            return barrier(density, mode.centre, greater.centre) < BARRIER
        return _has_left_its_peak(mode) and barrier(density, optimum.x, greater.centre) < BARRIER

    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda each: -each.log_weight):
        if any(is_part(mode, greater) for greater in kept):
            continue
        if _has_left_its_peak(mode) and any(map(mode.overlaps, kept)):
            mode = Mode.at_optimum(mode.labelling)  # its chains went to another mode, beyond a barrier
        if not any(map(mode.overlaps, kept)):
            kept.append(mode)
    return sorted(kept, key=lambda each: -each.log_weight)


def _has_left_its_peak(mode: Mode) -> bool:
    return mode.labelling.kept.is_peak and not mode.covers(mode.labelling.kept.x)


def _is_above_its_peak(density: LogDensity, mode: Mode) -> bool:
    return density.evaluate_rows(mode.centre[None])[0][0] < mode.labelling.kept.potential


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
