"""A map, as its fit leaves it."""

from typing import NamedTuple

import numpy as np

from ububu_dist.geometry.geometry import Geometry
from ububu_dist.multilevel.records import Notice

_DRAWS = (32, 1024)
_DRAWN_VALUES, _STORED_VALUES = 1 << 22, 1 << 17  # coordinates in all: of the draws, and of a run's starts
_STARTS = (4, 256)


class Fit(NamedTuple):
    geometry: Geometry
    x: np.ndarray  # rows of draws, in no order
    z: np.ndarray | None  # the same draws. None if they are only the Laplace Gaussian's.
    doubts: tuple[Notice, ...] = ()  # that another map might clear
    diverged: float = 0.0  # the share of the warm-up's trajectories
    hidden: float = 0.0  # the share of a scale's variance that lies further down a funnel than chains go
    saturated: bool = False  # its metric has as many columns as it may

    @classmethod
    def of(
        cls,
        geometry: Geometry,
        x: np.ndarray,
        z: np.ndarray,
        doubts: tuple[Notice, ...],
        random: np.random.Generator,
    ) -> "Fit":
        """From rows of the posterior's draws, some of which become the run's starts."""
        rows = random.permutation(len(x))[: np.clip(_DRAWN_VALUES // x.shape[1], *_DRAWS)]
        starts = z[rows[: np.clip(_STORED_VALUES // x.shape[1], *_STARTS)]]
        return cls(geometry._replace(starts=starts), x[rows], z[rows], doubts)
