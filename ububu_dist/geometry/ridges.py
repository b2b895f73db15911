"""A parameter's marginal density far out, where the others must move with it, as in a horseshoe.

A straight ray leaves such a ridge at once, and finds no mass. So this holds the parameter, takes the others
to their mode, and integrates them out by Laplace's method.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ububu_dist.errors import NumericalError
from ububu_dist.geometry.curvature import dense_hessian, factorise
from ububu_dist.geometry.mode import potential
from ububu_dist.models.target import Target

_NEWTON_STEPS = 60
_SETTLED = 0.02  # the Newton step, in sds
_FRACTIONS = 0.5 ** np.arange(30)


def follow_ridge(
    target: Target, x: np.ndarray, axis: int, values: Sequence[float]
) -> Iterator[tuple[np.ndarray, float]]:
    """For each value of one parameter in turn, the others' mode and the marginal potential.

    It ends early where they have no mode, as in a funnel.
    """
    free = np.arange(len(x)) != axis
    for value in values:
        try:
            x, log_volume = _conditional_mode(target, np.where(free, x, value), free)
        except (NumericalError, np.linalg.LinAlgError):
            return
        yield x, potential(target, x)[0] - log_volume


def _conditional_mode(target: Target, x: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, float]:
    value, gradient = potential(target, x)
    for _ in range(_NEWTON_STEPS):
        whitening, doubtful = factorise(dense_hessian(target, x)[np.ix_(free, free)])
        pull, step = gradient[free] @ whitening.matrix, np.zeros(len(x))
        if np.linalg.norm(pull) < _SETTLED and not doubtful.size and np.isfinite(value):
            return x, float(np.linalg.slogdet(whitening.matrix)[1])
        step[free] = -whitening.matrix @ pull
        for fraction in _FRACTIONS:
            if (trial := potential(target, x + fraction * step))[0] < value:
                x, (value, gradient) = x + fraction * step, trial
                break
        else:
            break
    raise NumericalError("The other parameters have no mode there.")
