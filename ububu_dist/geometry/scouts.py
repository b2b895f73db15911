"""Looking for modes that a fitted transport has left out."""

import numpy as np

from ububu_dist.geometry.ensemble import Ensemble, Stretch, advance, carry_on, spread, usable
from ububu_dist.geometry.instruments import Candidate, Instruments
from ububu_dist.models.target import Target

_DISPERSIONS = 2.0 ** np.arange(1, 9)  # in posterior sds
_SOLVER_REACH = 16.0
_ASTRAY = 6.0  # sds of the fitted Gaussian
_NEGLIGIBLE = 10.0  # nats
_SPREADS = 3.0  # of a χ²
_PATIENCE = 8  # stretches


def dispersions(target: Target) -> np.ndarray:
    """How far out to look for other modes. A solver can take very long far from its posterior."""
    return _DISPERSIONS[_DISPERSIONS <= _SOLVER_REACH] if target.solves else _DISPERSIONS


def has_other_mode(
    instruments: Instruments, fitted: Candidate, settled: Stretch, random: np.random.Generator
) -> bool:
    """Whether a chain stays far from the fit, at a density that matters.

    It may be one of the settled chains, or a scout that started up to 256 sds from them.
    """
    here = settled.x[-1]
    width = spread(settled.draws)
    offsets = (
        np.resize(dispersions(instruments.target), len(here))[:, None]
        * width
        * random.standard_normal(here.shape)
    )
    ensemble = Ensemble.at(usable(instruments, here, offsets))._replace(metric=width)
    returned = advance(instruments.at_x, ensemble, random)
    far, level = _standing(fitted, settled)
    if far.all():
        return True
    home, x = np.nanmedian(level[~far]), np.where(far[:, None], here, returned.x[-1])
    # A chain that is only slow comes home, given time.
    for _ in range(_PATIENCE):
        scouts = carry_on(instruments, fitted, x, random)
        far, level = _standing(fitted, scouts)
        if (suspect := far & (level < home + _NEGLIGIBLE)).any():
            suspect &= level + _narrowness(instruments, fitted, scouts) < home + _NEGLIGIBLE
        if not suspect.any():
            return False
        x = np.where(suspect[:, None], scouts.x[-1], here)
    return True


def _narrowness(instruments: Instruments, fitted: Candidate, stretch: Stretch) -> np.ndarray:
    """The nats of volume that each chain's surroundings lack. A high, thin ridge holds little mass."""
    gradient = instruments.at_z(fitted, np.concatenate(stretch.z)).gradient.reshape(stretch.z.shape)
    return np.log(np.maximum(np.mean(gradient**2, axis=0), 1)).sum(axis=1) / 2


def _standing(fitted: Candidate, stretch: Stretch) -> tuple[np.ndarray, np.ndarray]:
    """Whether each chain stays far out, and its potential less the part that Gaussian groups would explain.

    That part varies among sound chains by far more than the nats that tell a mode from a backwater.
    """
    far = (np.abs(stretch.z).min(axis=0) > _ASTRAY).any(axis=1)
    groups = stretch.z[..., len(fitted.transport.scalars.origin) :]
    size = groups.shape[-1]
    # Groups that lie elsewhere, or are wider than the fit, have their usual potential and no more.
    squares = np.minimum((groups**2).sum(axis=-1), size + _SPREADS * np.sqrt(2 * size))
    squares[np.abs(groups).max(axis=-1, initial=0) > _ASTRAY] = size
    return far, np.median(stretch.potential - squares / 2, axis=0)
