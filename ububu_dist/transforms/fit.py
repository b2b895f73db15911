"""A map, as its fit leaves it."""

from typing import NamedTuple

import numpy as np

from ububu_dist.base.layout import name_some
from ububu_dist.base.notices import Notice
from ububu_dist.density.interface import LogDensity
from ububu_dist.job.options import MOST_STARTS
from ububu_dist.mcmc.convergence import effective_size
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.linear.basic import Diagonal, Whitening

_DRAWS = (32, 1024)
_DRAWN_VALUES, _STORED_VALUES = 1 << 22, 1 << 17  # coordinates in all: of the draws, and of a run's starts
_STARTS = (4, MOST_STARTS)
_QUICK = 3.0  # draws for each independent one, which noise and a random trajectory length can account for


class Fit(NamedTuple):
    geometry: Geometry
    x: np.ndarray  # rows of draws, in no order
    z: np.ndarray | None  # the same draws. None if they are only the Laplace Gaussian's.
    doubts: tuple[Notice, ...] = ()  # that another map might clear
    diverged: float = 0.0  # the share of the warm-up's trajectories
    hidden: float = 0.0  # the share of a variance that lies further than chains go, as down a funnel's neck
    saturated: bool = False  # its metric has as many columns as it may
    chains: np.ndarray | None = None  # the Metropolised chains that the draws are from, [chains, draws, x]
    abandoned: np.ndarray | None = None  # rows of x where chains were given up, which may be in other modes
    unrivalled: bool = False  # no other map has the rank for this model, so another serves only if this fails
    seconds: float = 0.0  # counted, of a first map that was costly to fit
    mixing_time: float = 0.0  # in which those forget by a factor of e, as far as their draws can show

    @property
    def settled(self) -> bool:
        return all(notice.code != "not-mixing" for notice in self.doubts)

    @property
    def from_warm_up(self) -> bool:
        """Whether it is a linear map that was fitted to Metropolised chains."""
        return self.z is not None and self.geometry.transform is None

    def hides(self, ess: float) -> bool:
        """Whether the variance that its chains cannot reach is more than the error of an sd at this ESS."""
        return self.hidden**2 * ess > 1

    def whitening(self) -> Whitening:
        """Of a first fit, as a linear map of the model's own parameters."""
        return Diagonal(self.x.std(axis=0)) if self.geometry.transform else self.geometry.whitening

    @classmethod
    def of(
        cls,
        geometry: Geometry,
        x: np.ndarray,
        z: np.ndarray,
        spacing: float,
        doubts: tuple[Notice, ...],
        random: np.random.Generator,
    ) -> "Fit":
        """From [chains, draws, dimension], `spacing` apart in time. Some become the run's starts."""
        time = spacing * max(z[..., 0].size / max(effective_size(z).min(), 1) - _QUICK, 0) / 2
        chains, x, z = x[:, :: -(-x.size // _DRAWN_VALUES)], np.concatenate(x), np.concatenate(z)
        rows = random.permutation(len(x))[: np.clip(_DRAWN_VALUES // x.shape[1], *_DRAWS)]
        starts = z[rows[: np.clip(_STORED_VALUES // x.shape[1], *_STARTS)]]
        return cls(
            geometry._replace(starts=starts), x[rows], z[rows], doubts, chains=chains, mixing_time=time
        )


def unsettled_notice(density: LogDensity, chains: np.ndarray | None) -> Notice:
    """The warning for chains of x, [chains, draws, dimension], that names the parameters of least ESS."""
    with np.errstate(all="ignore"):
        slowness = np.ones(density.dimension) if chains is None else 1 / effective_size(chains)
    order = np.argsort(-np.nan_to_num(slowness, nan=np.inf), kind="stable")
    slowest = order[~(slowness[order] < slowness[order[0]] / 2)]
    names = name_some(density.parameters, slowest)
    return Notice(
        "not-mixing",
        f"Chains from dispersed starts did not meet in {names}. The posterior has "
        "several modes or heavy tails there, or mixes slowly, so the estimates and their errors may be "
        "wrong. Tighten those priors, reparameterise, or check with another sampler.",
    )
