"""Looking far out along each parameter for tails too heavy to give honest error bars.

Chains cannot show this: they rarely go far enough, and until they do their errors look small.
"""

import numpy as np

from ububu_dist.multilevel.layout import name_some
from ububu_dist.multilevel.records import Notice
from ububu_dist.tuning.laboratory import Laboratory

_DISTANCES = (20.0, 60.0)  # in posterior sds
_MOMENTS_NEEDED = 4.1  # the error of an sd rests on the fourth moment
_SECONDS = 0.1
_MOST_AXES = 500


def check_tails(lab: Laboratory) -> None:
    sd = lab.posterior_scale
    count = int(np.clip(_SECONDS / (4 * lab.cost.seconds), 2, _MOST_AXES))
    index = np.full(lab.target.outputs, np.inf)
    for axis in np.argsort(-sd, kind="stable")[:count]:
        for sign in (1, -1):
            index = np.fmin(index, _tail_index(lab, sign * sd[axis] * np.eye(1, len(sd), axis)[0]))
    if (heavy := np.flatnonzero(index < _MOMENTS_NEEDED)).size:
        lab.notices.append(
            Notice(
                "heavy-tail",
                f"The posterior of {name_some(lab.target.layout, heavy)} has moments only up to order about "
                f"{max(index.min(), 0):.1f}: a mean needs 1, an sd 2, and their error bars twice that. Use a "
                "lighter-tailed prior, or report a logarithm or a probability in its place.",
            )
        )


def _tail_index(lab: Laboratory, direction: np.ndarray) -> np.ndarray:
    """For each output f, the ν in P(|f| > t) ~ t^-ν along this direction."""
    host, target = lab.target.host, lab.target
    log_mass, sizes = [], []
    with np.errstate(all="ignore"):
        for distance in _DISTANCES:
            x = lab.geometry.centre + distance * direction
            value, gradient = host.evaluate(x)
            log_mass.append(-value - np.log(gradient @ direction))  # the mass beyond x, by Mills' ratio
            outputs = np.concatenate([x[: target.reported_parameters], host.derived(x)])
            sizes.append(np.abs(outputs - lab.readout.centre))
        growth = np.log(sizes[1] / sizes[0])
        return np.where(np.isfinite(growth) & (growth > 0.1), (log_mass[0] - log_mass[1]) / growth, np.inf)
