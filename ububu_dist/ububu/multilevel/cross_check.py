"""Checks a result against the warm-up's HMC chains, and checks that its chains forgot their starts.

HMC has no step-size bias for any density, so one comparison covers every cause of error. The warm-up's ESS is
50 to a few thousand, so only errors above about 0.1 to 0.7 sd show. Without a warm-up there is no check.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ububu_dist.base.layout import Layout, name_some
from ububu_dist.base.notices import FALSE_ALARM, Notice
from ububu_dist.job.options import MOST_STARTS, Settings
from ububu_dist.ububu.multilevel.diagnostics import usual_variance
from ububu_dist.ububu.multilevel.levels import tail_level
from ububu_dist.ububu.multilevel.records import Readout
from ububu_dist.ububu.multilevel.reducer import Estimates, Reduction

_CAUTION = 1.4  # widens the Gaussian threshold, since the errors of a few short chains are themselves noisy


class WarmupEstimates(NamedTuple):
    """Estimates for each output, from the warm-up's chains. NaN for an output that is not to be compared."""

    mean: np.ndarray
    mcse: np.ndarray
    sd: np.ndarray
    sd_mcse: np.ndarray

    @np.errstate(all="ignore")
    def disputes(self, other: "WarmupEstimates | Estimates") -> np.ndarray:
        """Indices of the outputs that disagree. `other` may have a larger sd: short chains miss tails."""
        mcse = self.mcse * np.maximum(other.sd / self.sd, 1)
        distance = np.fmax(
            np.abs(self.mean - other.mean) / np.hypot(mcse, other.mcse),
            (self.sd - other.sd) / np.hypot(self.sd_mcse, other.sd_mcse),
        )
        return np.flatnonzero(distance > -_CAUTION * ndtri(FALSE_ALARM / (3 * len(distance))))


def cross_check(
    settings: Settings, layout: Layout, readout: Readout, reduction: Reduction, found: Estimates
) -> Iterator[Notice]:
    if readout.witness is None or reduction.replicates < 2:
        return
    warmup = WarmupEstimates(*readout.witness)
    if (disputed := warmup.disputes(found)).size:
        remedy = "Raise burn_in" if settings.metropolised else 'Compare with fallback = "always"'
        yield Notice(
            "disagreement",
            f"The run and the warm-up's Metropolised chains disagree on {name_some(layout, disputed)}, by "
            f"more than their errors, so one of them is wrong. {remedy}.",
        )
    if settings.samples < settings.burn_in:  # so short an average shows nothing of the mixing time
        return
    with np.errstate(all="ignore"):
        memory = _memory(settings, usual_variance(reduction.moments["0"]) / found.sd**2)
        bias = memory * np.hypot(warmup.mcse, warmup.sd / MOST_STARTS**0.5)
    if (slow := np.flatnonzero(bias > found.mcse / 2)).size:
        yield Notice(
            "not-mixing",
            f"Chains still remember their starts in {name_some(layout, slow)}, so the errors may be too "
            f"small. Start again with burn_in and samples both {4 * settings.samples}, or rule out "
            "other modes.",
        )


def _memory(settings: Settings, share: np.ndarray) -> np.ndarray:
    """The weight of a chain's start in its average, if its autocorrelation decays exponentially.

    `share` is Var(average) / posterior variance. The burn-in is that of the finest level in every replicate.
    """
    share = np.minimum(share, 0.99)
    lifetimes = 2 / share - 2 * share  # the window's length, in decay times
    burn_in = settings.burn_in_at(0 if settings.metropolised else tail_level(settings) + 1)
    return np.exp(-lifetimes * burn_in / settings.samples) * -np.expm1(-lifetimes) / lifetimes
