"""The usual diagnostics of Markov chains, for a run that has fallen back on them."""

from collections.abc import Iterator

import numpy as np

from ububu_dist.base.layout import Layout, name_some
from ububu_dist.base.notices import Notice
from ububu_dist.ububu.multilevel.reducer import Estimates, Reduction

_MOST_R_HAT = 1.05  # each chain is then worth fewer than 10 independent draws


def r_hat(reduction: Reduction, found: Estimates) -> np.ndarray:
    """Gelman and Rubin's: the posterior's sd over the sd within a chain."""
    if (chains := reduction.moments.get("0")) is None:
        return found.sd
    with np.errstate(all="ignore"):
        within = np.maximum(found.sd**2 - chains.squares[0] / chains.size, 0)
        return np.sqrt(1 + chains.squares[0] / (chains.size - 1) / np.where(found.sd > 0, within, np.nan))


def check_chains(layout: Layout, reduction: Reduction, found: Estimates) -> Iterator[Notice]:
    if reduction.divergences:
        yield Notice(
            "divergences",
            f"{reduction.divergences:,} trajectories diverged, so the chains may have missed a narrow part "
            "of the posterior. Lower step_size, or tighten vague priors.",
        )
    values = r_hat(reduction, found)
    if reduction.replicates > 1 and (apart := np.flatnonzero(values > _MOST_R_HAT)).size:
        yield Notice(
            "r-hat",
            f"The chains disagree on {name_some(layout, apart)}: R-hat is up to {values[apart].max():.2f}, "
            "so the estimates may be wrong. Start again with more samples and burn_in, or rule out other "
            "modes.",
        )
