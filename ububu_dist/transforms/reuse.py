"""Starting from the map of another posterior over the same parameters, such as one with a changed prior."""

import numpy as np

from ububu_dist.density.interface import ROWS, LogDensity
from ububu_dist.density.starts import usable
from ububu_dist.mcmc.adaptation import adapt, widest
from ububu_dist.mcmc.convergence import effective_size
from ububu_dist.transforms.fit import Fit
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.hierarchical.funnels import hidden_beyond
from ububu_dist.transforms.linear.basic import Corner, Dense, Diagonal, Whitening
from ububu_dist.transforms.linear.on_host import OnHost

_STEP = 0.3  # a chain's first
# In each round, a chain takes this many gradients for each unit of the ESS that is wanted of all the chains.
# A map that suits the posterior gives that ESS in the second round.
_ROUNDS = (3, 4, 6, 9, 14)
_MOST_LOST = 0.01  # of the trajectories
_REACHED = 5.0  # in z: about as far as a run's chains go


def draws_of(earlier: Geometry, density: LogDensity, random: np.random.Generator) -> np.ndarray:
    """A row of x for each of the warm-up's chains, from the earlier posterior and in this one's support."""
    x = earlier.in_z(density)[1](_starts(earlier, random))
    return usable(density.evaluate_rows, density.start, np.nan_to_num(x) - density.start)


def reused(earlier: Geometry, density: LogDensity, random: np.random.Generator, aim: float) -> Fit | None:
    """The earlier map, with each coordinate shifted and rescaled to suit this density.

    Returns None if HMC in it does not soon reach an ESS of `aim`, or if the warm-up fits its kind cheaply.
    """
    costly = earlier.kind == "dense" or not earlier.traits.in_numpy
    if not costly or not isinstance(earlier.whitening, Diagonal | Dense | Corner):
        return None
    geometry, z, step_size = earlier, _starts(earlier, random), np.full(ROWS, _STEP)
    for number, length in enumerate(_ROUNDS):
        evaluate, locate = geometry.in_z(density)
        z = usable(evaluate, np.zeros(density.dimension), z)
        found = adapt(evaluate, z, step_size, np.pi, int(length * aim), random, shared=number > 0)
        draws, gradients = found.z, found.gradient
        if number and found.outcomes.lost.mean() <= _MOST_LOST and effective_size(draws).min() >= aim:
            break
        # These are exact for a Gaussian, however few the draws, and even if they have not yet reached it.
        scale = np.sqrt(draws.std(axis=(0, 1)) / gradients.std(axis=(0, 1)))
        shift = draws.mean(axis=(0, 1)) - scale**2 * gradients.mean(axis=(0, 1))
        if not np.isfinite(shift + np.log(scale)).all():
            return None
        geometry = geometry._replace(
            centre=geometry.centre + OnHost(geometry.whitening).apply(shift),
            whitening=_rescaled(geometry.whitening, scale),
        )
        z, step_size = (draws[:, -1] - shift) / scale, np.full(ROWS, np.median(found.tuning.step_size))
    else:
        return None
    x = locate(np.concatenate(draws)).reshape(draws.shape)
    geometry = geometry._replace(curvatures=(widest(draws, random) ** -2, 1.0))
    fit = Fit.of(geometry, x, draws, found.spacing, (), random)
    if not (leading := geometry.traits.leading):
        return fit._replace(unrivalled=geometry.transform is not None)
    ends = _REACHED * np.eye(leading, density.dimension)
    return fit._replace(hidden=hidden_beyond(density, fit.x, locate(np.vstack([ends, -ends])), random))


def _starts(earlier: Geometry, random: np.random.Generator) -> np.ndarray:
    if earlier.starts is None:
        return random.standard_normal((ROWS, len(earlier.centre))) / np.sqrt(earlier.curvatures[1])
    return np.resize(earlier.starts, (ROWS, len(earlier.centre)))


def _rescaled(whitening: Whitening, scale: np.ndarray) -> Whitening:
    """The linear map that multiplies z by `scale`, and then applies `whitening`."""
    if isinstance(whitening, Corner):
        size = len(whitening.matrix)
        return Corner(whitening.matrix * scale[:size], whitening.scale * scale[size:])
    if isinstance(whitening, Dense):
        return Dense(whitening.matrix * scale)
    return Diagonal(whitening.apply(scale))
