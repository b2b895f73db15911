"""`Mode`: a Gaussian that is fitted to short chains within one mode, with a rough estimate of its mass."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ububu_dist.density.interface import ROWS, LogDensity
from ububu_dist.density.mixture import Mixture
from ububu_dist.density.starts import usable
from ububu_dist.errors import NumericalError
from ububu_dist.modes.relabelling import Labelling
from ububu_dist.transforms.linear.warmup import warm_up

_DRAWS = 512  # that are kept
_MOST_LEFT_OUT = 8  # of a mode's copies, the nearest first. Chains cannot reach farther ones.
# Two clouds of draws are parts of one mode if their means are under this many sds apart. The halves of one
# Gaussian are 2.7 apart.
_ONE_MODE = 3.2
# A mode is left out, and the errors widened, if its weight and its share of every variance are below these.
_SLIGHT_WEIGHT, SLIGHT_SHARE = 1e-3, 0.01


class Mode(NamedTuple):
    centre: np.ndarray
    factor: np.ndarray  # a square root of the covariance
    log_mass: float  # of one copy, less a constant
    labelling: Labelling
    draws: np.ndarray  # [draws, dimension]
    settled: bool = False  # whether chains have run here, and agreed

    @classmethod
    def at_optimum(cls, labelling: Labelling) -> "Mode":
        """The Laplace Gaussian."""
        kept = labelling.kept
        return cls(kept.x, kept.factor, kept.log_mass, labelling, kept.x[None])

    @property
    def log_weight(self) -> float:
        return self.log_mass + np.log(self.labelling.copies or 1)

    def overlaps(self, other: "Mode") -> bool:
        """Whether the two are so close that they are parts of one mode."""
        pooled, gap = (
            (self.factor @ self.factor.T + other.factor @ other.factor.T) / 2,
            self.centre - other.centre,
        )
        return bool(gap @ np.linalg.solve(pooled, gap) < _ONE_MODE**2)

    def some_draws(self) -> np.ndarray:
        """The same number for every mode, with repeats if there are too few."""
        return np.resize(self.draws, (_DRAWS // 4, len(self.centre)))

    def distance(self, x: np.ndarray) -> np.ndarray:
        """From x, [..., dimension], in this mode's own sds."""
        return np.linalg.norm(np.linalg.solve(self.factor, (x - self.centre).T), axis=0)

    def covers(self, x: np.ndarray) -> bool:
        """Whether x is close to this mode's centre."""
        return bool(self.distance(x) < _ONE_MODE)

    def sampled(self, density: LogDensity, ess: float, random: np.random.Generator) -> "Mode | None":
        """Fit the Gaussian again, to chains that start in it. None if they run away or cannot move."""
        offsets = random.standard_normal((ROWS, density.dimension)) @ self.factor.T / 2
        try:
            starts = usable(density.evaluate_rows, self.centre, offsets)
            found = warm_up(density, starts, random, aim=ess, least_seconds=0)
        except NumericalError:
            return None
        draws = random.permutation(np.concatenate(found.x))[:_DRAWS]
        factor = found.metric.transpose(np.eye(density.dimension))
        centre = found.x.mean(axis=(0, 1)) - factor @ (found.gradient.mean(axis=(0, 1)) @ factor)
        # The mass is exp(entropy - mean potential). The entropy is taken to be that of the fitted Gaussian.
        entropy = np.linalg.slogdet(factor)[1] + density.dimension / 2
        log_mass = entropy - density.evaluate_rows(draws)[0].mean()
        return Mode(centre, factor, log_mass, self.labelling, draws, found.settled)


class Importance(NamedTuple):
    """Each mode's weight, and about the greatest share of any parameter's variance that is due to it."""

    weights: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, modes: Sequence[Mode]) -> "Importance":
        logs, centres = (
            np.array([mode.log_weight for mode in modes]),
            np.array([mode.centre for mode in modes]),
        )
        weights = np.exp(logs - np.logaddexp.reduce(logs))
        squares = (
            np.array([(mode.factor**2).sum(axis=1) for mode in modes]) + (centres - weights @ centres) ** 2
        )
        return cls(weights, (weights[:, None] * squares / (weights @ squares)).max(axis=1))

    @property
    def matters(self) -> np.ndarray:
        return (self.weights > _SLIGHT_WEIGHT) | (self.shares > SLIGHT_SHARE)


def mixture_of(modes: Sequence[Mode]) -> Mixture:
    """The modes, then the nearest of their copies."""
    parts = [(mode.centre, mode.factor, mode.log_mass) for mode in modes]
    for mode in modes:
        kept = mode.labelling.kept
        nearest = sorted(mode.labelling.others, key=lambda each: float(kept.distance(each.x)))
        parts += [(each.x, each.factor, mode.log_mass) for each in nearest[:_MOST_LEFT_OUT]]
    return Mixture.of(*zip(*parts, strict=True))
