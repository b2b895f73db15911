"""Settings and diagnostics for a run that has fallen back on HMC with a Metropolis test."""

import math
from collections.abc import Iterator

import numpy as np

from ububu_dist.base.layout import Layout, name_some
from ububu_dist.base.notices import Notice
from ububu_dist.job.options import LadderSettings
from ububu_dist.mcmc.convergence import R_HAT_LIMIT, r_hat
from ububu_dist.mcmc.hmc import Tuning
from ububu_dist.ububu.multilevel.reducer import Estimates, Reduction


def metropolised_settings(tuning: Tuning) -> LadderSettings:
    """Settings for one rung whose step is an HMC trajectory. The burn-in is a placeholder until sizing."""
    return LadderSettings(
        gradients="exact",
        samples=1,
        burn_in=1 << 24,
        burn_in_per_level=1,
        step_size=tuning.step_size,
        friction=1.0,
        control_variates=False,
        dtype="float64",  # the Metropolis test needs the density to a fraction of a nat
        leapfrog_steps=math.ceil(tuning.mean_steps),
    )


def chain_r_hat(reduction: Reduction, found: Estimates) -> np.ndarray:
    """Gelman and Rubin's R-hat: the posterior sd divided by the sd within a chain."""
    if (chains := reduction.moments.get("0")) is None:
        return found.sd
    with np.errstate(all="ignore"):
        within = np.maximum(found.sd**2 - chains.squares[0] / chains.size, 0)
        return r_hat(chains.squares[0] / (chains.size - 1), np.where(found.sd > 0, within, np.nan))


def check_chains(layout: Layout, reduction: Reduction, found: Estimates) -> Iterator[Notice]:
    if reduction.divergences:
        yield Notice(
            "divergences",
            f"{reduction.divergences:,} trajectories diverged, so the chains may have missed a narrow part "
            "of the posterior. Lower step_size, or tighten vague priors.",
        )
    values = chain_r_hat(reduction, found)
    if reduction.replicates > 1 and (apart := np.flatnonzero(values > R_HAT_LIMIT)).size:
        yield Notice(
            "r-hat",
            f"The chains disagree on {name_some(layout, apart)}: R-hat is up to {values[apart].max():.2f}, "
            "so the estimates may be wrong. Start again with more samples and burn_in, or rule out other "
            "modes.",
        )
