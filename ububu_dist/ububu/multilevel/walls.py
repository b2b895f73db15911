"""Checks whether chains met a "wall": a boundary of the support at which the density is not zero.

Control variates rely on integration by parts, so a wall biases them, at every level, by about the density
there. Chains cross a wall at a fixed rate in time, but cross other boundaries less often as the step shrinks.
"""

import math
from collections.abc import Iterator

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.job.options import Settings
from ububu_dist.ububu.multilevel.reducer import Estimates, Kicks

_FLUX = 1 / math.sqrt(2 * math.pi)  # crossings in unit time at unit density: the mean outward velocity
_UNSEEN = 3.0  # crossings that a fine level may have missed by chance
_BIAS = 2.0  # in sds, for unit density. A mean's is 1, and an sd's half the wall's distance.
_MOST_BIAS = 0.02  # in sds. A smaller one is only a floor on the errors.


def wall_bias(settings: Settings, strays: Kicks) -> float:
    """An upper bound on the bias from a wall, in sds, given the counts of steps outside the support."""
    kicks, outside = np.array(strays, float).reshape(2, -1)
    if not outside.any():
        return 0.0
    # Time in units of 1/γ, in which a chain travels about one sd.
    time = kicks * settings.step_size * settings.friction / 2.0 ** np.arange(len(kicks))
    crossings, time = (np.cumsum(each[::-1])[::-1] for each in (outside, time))  # from each level up
    crossings[1:] += _UNSEEN
    return float(_BIAS * np.min(crossings[time > 0] / (_FLUX * time[time > 0])))


def allowing_for(bias: float, found: Estimates) -> Estimates:
    """Raise every error to at least `bias` posterior sds."""
    if not bias:
        return found
    floor, ceiling = bias * found.sd, bias**-2
    return found._replace(
        mcse=np.maximum(found.mcse, np.nan_to_num(floor)),
        sd_mcse=np.maximum(found.sd_mcse, floor),
        ess=np.minimum(found.ess, ceiling),
        sd_ess=np.minimum(found.sd_ess, ceiling / 2),
        rounded=found.rounded & ~(floor > found.mcse),
    )


def check_walls(settings: Settings, strays: Kicks) -> Iterator[Notice]:
    if wall_bias(settings, strays) > _MOST_BIAS:
        shares = ", ".join(f"{some / max(every, 1):.2%}" for every, some in zip(*strays, strict=True))
        yield Notice(
            "wall",
            f"Chains keep leaving the support: from level 0 up, in {shares} of their steps. The density "
            "has a wall, or a solver fails where there is mass, so the estimates are biased and their errors "
            "are widened. Transform the parameter to remove the wall, or give the solver more steps.",
        )
