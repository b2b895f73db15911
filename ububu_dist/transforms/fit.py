"""`Fit`: a fitted change of variables, with the draws that it was fitted to."""

from typing import NamedTuple

import numpy as np

from ububu_dist.base.layout import name_some
from ububu_dist.base.notices import Notice
from ububu_dist.density.interface import LogDensity
from ububu_dist.job.options import MOST_STARTS
from ububu_dist.mcmc.convergence import effective_size
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.linear.basic import Diagonal, Whitening

_DRAWS, _STARTS = (32, 1024), (4, MOST_STARTS)  # the fewest and the most that are kept
_DRAWN_VALUES, _STORED_VALUES = 1 << 22, 1 << 17  # coordinates in all: of the draws, and of a run's starts
_QUICK = 3.0  # draws per effective draw, which noise and a random trajectory length alone can explain


class Fit(NamedTuple):
    """A fitted map, its draws, and what the fit showed about the posterior."""

    geometry: Geometry
    x: np.ndarray  # draws of the model's parameters, [draws, dimension], in random order
    z: np.ndarray | None  # the same draws in z. None if they are from the Laplace Gaussian and not from HMC.
    doubts: tuple[Notice, ...] = ()  # warnings that another map might remove
    diverged: float = 0.0  # the share of the last HMC trajectories that diverged or left the support
    hidden: float = 0.0  # the greatest share of a variance that chains cannot reach, as deep in a funnel
    saturated: bool = False  # the low-rank metric has its greatest rank, so it may leave directions out
    chains: np.ndarray | None = None  # the HMC chains that `x` is taken from, [chains, draws, dimension]
    abandoned: np.ndarray | None = None  # rows of x where chains were replaced, which may be in other modes
    unrivalled: bool = False  # other maps have too low a rank for this model: try them only if this one fails
    gaussian: bool = False  # the Laplace Gaussian was found to be close to the posterior
    seconds: float = 0.0  # the counted cost of fitting a sparse map
    mixing_time: float = 0.0  # the integration time in which the slowest autocorrelation falls by a factor e

    @property
    def settled(self) -> bool:
        return all(notice.code != "not-mixing" for notice in self.doubts)

    @property
    def from_warm_up(self) -> bool:
        """Whether the map is linear and was fitted to HMC draws."""
        return self.z is not None and self.geometry.transform is None

    def hides(self, ess: float) -> bool:
        """Whether leaving out the `hidden` variance would bias an sd by more than its error at this ESS."""
        return bool(self.hidden**2 * ess > 1)

    def whitening(self) -> Whitening:
        """A linear map from z to x. If the geometry is nonlinear, this is the diagonal of the draws' sds."""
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
        """Build a fit from HMC chains. A random subset of their draws become the run's starts.

        `x` and `z` are [chains, draws, dimension], and `spacing` is the integration time between draws.
        """
        time = spacing * max(z[..., 0].size / max(effective_size(z).min(), 1) - _QUICK, 0) / 2
        chains, x, z = x[:, :: -(-x.size // _DRAWN_VALUES)], np.concatenate(x), np.concatenate(z)
        rows = random.permutation(len(x))[: np.clip(_DRAWN_VALUES // x.shape[1], *_DRAWS)]
        starts = z[rows[: np.clip(_STORED_VALUES // x.shape[1], *_STARTS)]]
        return cls(
            geometry._replace(starts=starts), x[rows], z[rows], doubts, chains=chains, mixing_time=time
        )


def unsettled_notice(density: LogDensity, chains: np.ndarray | None) -> Notice:
    """The `not-mixing` warning, naming the parameters of least ESS. Takes x, [chains, draws, dimension]."""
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
