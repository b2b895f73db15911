"""Random posteriors with several modes, whose moments, weights and evidence are known exactly.

Each has 2 to 5 modes, in 2 to 50 dimensions. Every mode has a weight of at least 2%, its own rotation, its
own sds, and a shape that is Gaussian, skewed or, by request, heavy-tailed.
Each lies 4 to 30 sds from an earlier one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import ububu_dist as ub

DIMENSIONS = (2, 3, 5, 10, 20, 50)
_LEAST_WEIGHT, _APART = 0.02, (4.0, 30.0)
_SD_RANGE, _SIZE_RANGE = 2.0, 1.25  # factors either way: on each sd of a mode, and on all of them together
_SKEWED, _GAMMA_SHAPE, _FREEDOM = 3, 4.0, 10.0  # the number of skewed axes, their shape, and that of a t


class Modal(NamedTuple):
    """A mixture. Mode k is centres[k] + factors[k] @ u, where u has a mean of 0 and unit covariance."""

    weights: np.ndarray
    centres: np.ndarray
    factors: np.ndarray
    shapes: np.ndarray  # 0 for Gaussian, 1 for skewed, 2 for heavy-tailed
    log_evidence: float

    @property
    def mean(self) -> np.ndarray:
        return self.weights @ self.centres

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(self.weights @ ((self.factors**2).sum(axis=2) + (self.centres - self.mean) ** 2))

    def data(self) -> tuple[np.ndarray, ...]:
        offsets = self.log_evidence + np.log(self.weights) - np.linalg.slogdet(self.factors)[1]
        return offsets, self.centres, np.linalg.inv(self.factors), self.shapes

    def model(self) -> ub.Model:
        """It starts at zero, and states no priors."""
        return ub.Model(logdensity, np.zeros(self.centres.shape[1]), self.data())


def logdensity(x: Any, data: Any) -> Any:
    offsets, centres, inverses, shapes = data
    u, size = jnp.einsum("kij,kj->ki", inverses, x - centres), x.shape[0]
    normal = -(u**2 + np.log(2 * np.pi)) / 2
    # The standardised log of a gamma variable. Its exponential is capped, far out, to stay finite.
    scale = special.polygamma(1, _GAMMA_SHAPE) ** 0.5
    log = u[:, :_SKEWED] * scale + special.digamma(_GAMMA_SHAPE)
    rising = jnp.exp(jnp.minimum(log, 10)) * (1 + jnp.maximum(log - 10, 0))
    skewed = (_GAMMA_SHAPE * log - rising - special.gammaln(_GAMMA_SHAPE) + np.log(scale)).sum(axis=1)
    half = (_FREEDOM + size) / 2
    heavy = special.gammaln(half) - special.gammaln(_FREEDOM / 2) - size / 2 * np.log((_FREEDOM - 2) * np.pi)
    heavy -= half * jnp.log1p((u**2).sum(axis=1) / (_FREEDOM - 2))
    each = jnp.where(shapes == 1, skewed + normal[:, _SKEWED:].sum(axis=1), normal.sum(axis=1))
    return jax.nn.logsumexp(offsets + jnp.where(shapes == 2, heavy, each))


def draw(seed: int, heavy_tails: bool = False) -> Modal:
    random = np.random.default_rng(seed)
    count, size = int(random.integers(2, 6)), DIMENSIONS[seed % len(DIMENSIONS)]
    weights = _LEAST_WEIGHT + (1 - count * _LEAST_WEIGHT) * random.dirichlet(np.full(count, 0.7))
    sds = _SD_RANGE ** random.uniform(-1, 1, (count, 1, size)) * _SIZE_RANGE ** random.uniform(
        -1, 1, (count, 1, 1)
    )
    factors = stats.special_ortho_group.rvs(size, count, random) * sds
    centres = [np.zeros(size)]

    def gap(new: np.ndarray, old: int) -> float:
        """The distance between two centres, in the mean of the two modes' sds along the line between them."""
        line = new - centres[old]
        return 2 * (line @ line) / sum(np.linalg.norm(line @ factors[at]) for at in (old, len(centres)))

    while len(centres) < count:
        parent, line = int(random.integers(len(centres))), random.normal(size=size)
        new = centres[parent] + line * random.uniform(*_APART) / gap(centres[parent] + line, parent)
        if min(gap(new, old) for old in range(len(centres))) >= _APART[0]:
            centres.append(new)
    shapes = random.choice(3, count, p=(0.5, 0.3, 0.2) if heavy_tails else (0.6, 0.4, 0))
    return Modal(
        weights,
        centres - np.mean(centres, axis=0) + random.normal(size=size),
        factors,
        shapes,
        random.normal(0, 5),
    )
