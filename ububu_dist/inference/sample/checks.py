"""Reasons to doubt plain draws: divergences, R-hat and the effective sample size."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ububu_dist.base.layout import Layout, name_some
from ububu_dist.base.notices import Notice
from ububu_dist.mcmc.convergence import LOW_ESS, R_HAT_LIMIT, effective_size, mixing

DIVERGENCES = "divergences"
# Even independent draws miss the usual limits if they are few. So short chains may have an R-hat of 1 plus
# the first number over their length, and an ESS of the second number times their draws.
_R_HAT_NOISE, _LEAST_SHARE = 8.0, 0.1
_FEWEST_DRAWS = 20  # of a chain, to judge its mixing at all
_CHECKED_PER_ARRAY = 500  # evenly spaced. Each takes about a millisecond.
_PIECE = 32  # outputs that are checked at once, so that their draws stay in the cache


def about_the_posterior(notices: Iterable[Notice]) -> tuple[Notice, ...]:
    """Those of a set-up's warnings that hold for any sampler."""
    codes = ("not-mixing", "funnel", "gradient-mismatch", "unchecked-gradient")
    return tuple(notice for notice in notices if notice.code in codes)


def _pieces(places: np.ndarray) -> list[np.ndarray]:
    return np.array_split(places, -(-len(places) // _PIECE))


class Mixing(NamedTuple):
    """The R-hat and the ESS of the outputs whose places are `checked`. Both are NaN for a constant."""

    layout: Layout
    checked: np.ndarray
    r_hat: np.ndarray
    ess: np.ndarray
    r_hat_limit: float

    @classmethod
    def of(cls, layout: Layout, values: np.ndarray, quick: bool = False) -> "Mixing":
        """From [chains, draws, outputs]. If `quick`, it checks only the outputs whose means mix worst."""
        if (draws := values.shape[1]) < _FEWEST_DRAWS:
            return cls(layout, np.zeros(0, int), np.zeros(0), np.zeros(0), R_HAT_LIMIT)
        ends = np.cumsum([block.size for block in layout])
        spaced = [
            np.linspace(end - block.size, end - 1, min(block.size, _CHECKED_PER_ARRAY))
            for block, end in zip(layout, ends, strict=True)
        ]
        checked = np.concatenate(spaced).round().astype(int)
        if quick:
            sizes = np.hstack([effective_size(values[:, :, piece]) for piece in _pieces(checked)])
            checked = checked[np.argsort(np.where(sizes > 0, sizes, np.inf))[:_PIECE]]
        r_hat, ess = np.hstack([mixing(values[:, :, piece]) for piece in _pieces(checked)])
        return cls(layout, checked, r_hat, ess, max(R_HAT_LIMIT, 1 + _R_HAT_NOISE / draws))

    def shortfall(self, wanted: float) -> float:
        """The factor by which the worst ESS misses the one wanted. It is at least 2 if R-hat is too high."""
        missed = wanted / max(np.fmin.reduce(self.ess, initial=np.inf), 1)
        return max(missed, 2.0 * (self.r_hat > self.r_hat_limit).any())

    def notices(self, diverging: np.ndarray) -> Iterator[Notice]:
        """`diverging` is [chains, draws]."""
        layout, checked, r_hat, ess, limit = self
        if diverging.any():
            yield Notice(
                DIVERGENCES,
                f"Trajectories diverged before {diverging.sum():,} of the {diverging.size:,} draws, so the "
                "chains may have missed a narrow part of the posterior. Compare with ub.estimate, or tighten "
                "vague priors.",
            )
        if (apart := r_hat > limit).any():
            yield Notice(
                "r-hat",
                f"The chains disagree on {name_some(layout, checked[apart])}: R-hat is up to "
                f"{r_hat[apart].max():.3f}. The draws may be wrong. Ask for more, or rule out other modes.",
            )
        if (few := ess < min(LOW_ESS, _LEAST_SHARE * diverging.size)).any():
            yield Notice(
                "few-effective-draws",
                f"The draws of {name_some(layout, checked[few])} are worth as few as {ess[few].min():,.0f} "
                "independent ones. Ask for more.",
            )
